"""Add sketch files, and subtract others.

The result is the sketch that one build over all the data would give, byte for byte.

examples:
  beam-sketches merge monday.sketch tuesday.sketch -o both.sketch
  beam-sketches merge 'days/*.sketch' --minus days/01.sketch -o rest.sketch
"""

import argparse

from beam_sketches.cli import sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="sketches to add")
    parser.add_argument(
        "--minus",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="sketches to subtract",
    )
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    sketch_files.add_all_argument(parser)


def run(args: argparse.Namespace) -> int:
    paths.check_output(args.output)
    for pattern in args.files:
        matched = paths.expand([pattern])
        if matched != [pattern] and paths.identity(args.output) in map(paths.identity, matched):
            raise CommandError(
                f"{pattern} matches the output {args.output}, so an earlier merge would count "
                "twice; write the output elsewhere, or name the files one by one"
            )
    paths.replace(
        args.output, sketch_files.combine(args.files, args.minus, add_all=args.add_all).to_bytes()
    )
    return 0
