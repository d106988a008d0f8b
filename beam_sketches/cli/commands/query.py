"""Print the active keys, the quantiles or the heavy hitters.

Several files are added first.

  beam-sketches query latency.sketch --quantile 0.5 --quantile 0.99 --json
"""

import argparse

from beam_sketches.cli import output, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.kinds import DEFAULT_QUANTILES, kind_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="sketches to add and query")
    parser.add_argument(
        "--quantile",
        type=float,
        action="append",
        metavar="Q",
        help=f"from 0 to 1; may be repeated (default: {' '.join(map(str, DEFAULT_QUANTILES))})",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    sketch = sketch_files.combine(args.files)
    kind = kind_of(sketch)
    if args.quantile and not kind.ordered:
        raise CommandError(f"--quantile needs a quantiles sketch, not a {kind.name} sketch")
    records = kind.answer(sketch, args.quantile or DEFAULT_QUANTILES)
    if args.json:
        output.print_json({kind.title: records})
    else:
        output.print_table(kind.columns, records)
    return 0
