"""Running a Beam pipeline for the command: checked options, and failures as one line."""

import argparse
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions
from apache_beam.runners.runner import PipelineResult

from beam_sketches.cli import logs
from beam_sketches.cli.errors import CommandError

# DirectRunner would first try to download Prism.
_DEFAULT_RUNNER = "FnApiRunner"

# A failure in another process arrives as the text of its traceback.
_OUR_ERROR = re.compile(r"^(?:\w+: )*beam_sketches\.[\w.]+Error: (.*)", re.MULTILINE)
_INTERRUPTED = re.compile(r"^KeyboardInterrupt\b", re.MULTILINE)
_STEP = re.compile(r" \[while running '.*")


def pipeline_options(flags: Sequence[str], unchecked: Sequence[str]) -> PipelineOptions:
    """Beam's options. Beam itself would drop a flag that it does not know; this raises."""

    def refuse(message: str) -> NoReturn:
        raise CommandError(message)

    def check(parser: argparse.ArgumentParser) -> None:
        parser.error = refuse  # type: ignore[method-assign]
        if unknown := parser.parse_known_args(flags)[1]:
            refuse(
                f"neither this command nor Beam knows {' '.join(unknown)}; see --help, and put "
                "options that only the runner knows after a lone --"
            )

    options = PipelineOptions([*flags, *unchecked])
    options.get_all_options(add_extra_args_fn=check)
    standard = options.view_as(StandardOptions)
    standard.runner = standard.runner or _DEFAULT_RUNNER
    return options


def has_one_local_worker(options: PipelineOptions) -> bool:
    direct = options.view_as(DirectOptions)
    alone = direct.direct_num_workers == 1 and direct.direct_running_mode == "in_memory"
    return bool(alone and options.view_as(StandardOptions).runner == _DEFAULT_RUNNER)


def run(construct: Callable[[beam.Pipeline], None], options: PipelineOptions) -> PipelineResult:
    """Run the pipeline that ``construct`` fills, wait for it, and return its result."""
    local = options.view_as(StandardOptions).runner == _DEFAULT_RUNNER
    forks = local and options.view_as(DirectOptions).direct_running_mode == "multi_processing"
    try:
        # Another runner logs where to follow the job.
        with logs.shown(not local), logs.workers_silenced() if forks else nullcontext():
            pipeline = beam.Pipeline(options=options)
            construct(pipeline)
            result = pipeline.run()
            state = result.wait_until_finish()
    except Exception as error:
        if _INTERRUPTED.search(str(error)):  # Beam's worker catches even this
            raise KeyboardInterrupt from None
        raise CommandError(_explain(error)) from error
    if state in ("FAILED", "CANCELLED"):
        raise CommandError(f"the pipeline ended as {state}; see the runner's log")
    return result


def _explain(error: Exception) -> str:
    text = str(error).strip()
    if ours := _OUR_ERROR.findall(text):
        text = ours[-1]
    elif not type(error).__module__.startswith("beam_sketches."):
        last_line = text.rpartition("\n")[2]
        text = f"the pipeline failed: {last_line or type(error).__name__}"
    return _STEP.sub("", text)
