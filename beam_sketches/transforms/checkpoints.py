"""Warn of the Flink options under which a checkpoint loses events."""

import warnings
import weakref

import apache_beam as beam
from apache_beam.pvalue import PCollection

_FLAG = "finish_bundle_before_checkpointing"
_warned: weakref.WeakSet[beam.Pipeline] = weakref.WeakSet()


def warn_if_unsafe(pcoll: PCollection) -> None:
    """For a transform's ``expand`` to call with its input. It warns once for each pipeline."""
    pipeline = pcoll.pipeline
    runner = getattr(pipeline.runner, "_underlying_runner", pipeline.runner)
    if type(runner).__name__ not in ("FlinkRunner", "PortableRunner") or pipeline in _warned:
        return
    # The SDK learns these options from the job server, later. Only Flink's has this interval.
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    is_stream = not pcoll.is_bounded or options.get("streaming")
    is_safe = str(options.get(_FLAG)).lower() == "true"
    if is_stream and _is_positive(options.get("checkpointing_interval")) and not is_safe:
        _warned.add(pipeline)
        warnings.warn(
            f"add --{_FLAG} to this Flink job. Without it, events that are in a bundle during a "
            "checkpoint can be lost with no error, so windows and snapshots come out short",
            stacklevel=2,
        )


def _is_positive(value: str | int | None) -> bool:
    try:
        return int(value or 0) > 0
    except (TypeError, ValueError):
        return False
