"""Run a pipeline on this machine, and count the bytes that it shuffles."""

import logging
from collections.abc import Callable
from typing import Any
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer


def run_pipeline(build: Callable[[Any], Any], processes: int = 0) -> int:
    """The encoded bytes that entered every GroupByKey. With no ``processes`` it runs here."""
    flags = ["--runner=FnApiRunner", "--no_save_main_session"]
    if processes:
        flags += [f"--direct_num_workers={processes}", "--direct_running_mode=multi_processing"]
    shuffled, append = [], GroupingBuffer.append

    def counted(buffer: Any, encoded: bytes) -> None:
        shuffled.append(len(encoded))
        append(buffer, encoded)

    logging.disable(logging.WARNING)
    with (
        mock.patch.object(GroupingBuffer, "append", counted),
        beam.Pipeline(options=PipelineOptions(flags)) as pipeline,
    ):
        build(pipeline)
    return sum(shuffled)
