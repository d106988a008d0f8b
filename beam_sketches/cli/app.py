"""Parses the arguments, runs a subcommand, and turns trouble into one line and an exit code."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from beam_sketches import SketchError
from beam_sketches.cli import logs, output
from beam_sketches.cli.commands import build, diff, info, merge, precompile, query, report, upkeep
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths

_COMMANDS = {
    "build": build,
    "merge": merge,
    "query": query,
    "info": info,
    "upkeep": upkeep,
    "diff": diff,
    "report": report,
    "precompile": precompile,
}

_TROUBLE, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141

_EXAMPLES = """examples:
  beam-sketches build heavy monday.csv --column url --weight delta -o monday.sketch
  beam-sketches merge monday.sketch tuesday.sketch -o both.sketch
  beam-sketches query both.sketch --json
  beam-sketches build quantiles log.csv --column ms --group-by url --time at --every hour -o ms
  beam-sketches query ms --by url --every day
  beam-sketches query s3://shop/both.sketch --s3_region_name eu-west-1

A command that is given a URL takes Beam's options for its file system, after the other arguments.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CommandError(f"{message}; see {self.prog} --help")

    def print_help(self, file: object = None) -> None:
        print(self.format_help(), end="", flush=True)  # so that main sees a closed pipe


def _parse(argv: list[str]) -> argparse.Namespace:
    style = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="beam-sketches",
        description="Small mergeable summaries of data with inserts and deletes.",
        epilog=_EXAMPLES,
        formatter_class=style,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        # An abbreviation could capture a flag that is meant for Beam.
        command = commands.add_parser(
            name,
            help=summary,
            description=module.__doc__,
            formatter_class=style,
            allow_abbrev=False,
        )
        command.set_defaults(run=module.run)
        module.add_arguments(command)

    runs_pipeline = bool(argv) and getattr(_COMMANDS.get(argv[0]), "RUNS_PIPELINE", False)
    if not runs_pipeline and not any(
        paths.is_url(x.rpartition("=")[2]) or paths.is_url(x) for x in argv
    ):
        return parser.parse_args(argv)
    end = argv.index("--") if "--" in argv else len(argv)
    args, beam_flags = parser.parse_known_args(argv[:end])
    args.beam_flags, args.runner_flags = beam_flags, argv[end + 1 :]
    return args


def _reach_file_systems(args: argparse.Namespace) -> None:
    """Beam's options say how to reach a URL, and are needed before any file is looked for."""
    if getattr(args, "beam_flags", None) or getattr(args, "runner_flags", None):
        from beam_sketches.cli import running

        paths.use_options(running.pipeline_options(args.beam_flags, args.runner_flags))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    if argv is None:  # run as a program: skip the last garbage collection, slow with numba loaded
        atexit.register(gc.freeze)
    try:
        with logs.shown(False), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.note(f"warning: {message}")
            args = _parse(list(sys.argv[1:] if argv is None else argv))
            _reach_file_systems(args)
            status: int = args.run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except (CommandError, SketchError, OSError, MemoryError) as error:
        output.note(f"error: {str(error) or type(error).__name__}")
        return _TROUBLE
    return status
