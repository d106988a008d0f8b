"""Print a sketch's answer: keys, quantiles, heavy hitters, changes or a count.

Several files are added first. A distribution also gets a histogram.

  beam-sketches query 'days/*.sketch'
  beam-sketches query latency.sketch --quantile 0.5 --quantile 0.99 --json
  beam-sketches query urls.sketch --top 10
"""

import argparse
from collections.abc import Sequence

from beam_sketches.cli import output, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.kinds import DEFAULT_QUANTILES, kind_of
from beam_sketches.sketches.heavy_changes.sketch import HeavyChangeSketch
from beam_sketches.sketches.quantile.ranks import AnyRankSketch, RankSketch
from beam_sketches.views import distribution
from beam_sketches.views import heavy_changes as changes

_BINS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="sketches to add and query")
    parser.add_argument(
        "--quantile",
        type=float,
        action="append",
        metavar="Q",
        help=f"from 0 to 1; may be repeated (default: {' '.join(map(str, DEFAULT_QUANTILES))})",
    )
    parser.add_argument(
        "--top",
        type=int,
        metavar="N",
        help="the N heaviest keys that a heavy sketch can name, even below its threshold",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    sketch = sketch_files.combine(args.files)
    kind = kind_of(sketch)
    if args.quantile and not kind.ordered:
        raise CommandError(f"--quantile needs a quantiles sketch, not a {kind.name} sketch")
    if args.top is not None:
        kind = kind.top(args.top)
    qs = args.quantile or DEFAULT_QUANTILES
    if args.json:
        output.print_json(kind.document(sketch, qs))
    elif isinstance(sketch, RankSketch):
        _print_distribution(sketch, qs)
    elif isinstance(sketch, HeavyChangeSketch):
        _print_changes(sketch)
    else:
        output.print_table(kind.columns, kind.answer(sketch, qs))
    return 0


def _print_changes(sketch: HeavyChangeSketch) -> None:
    found = sketch.heavy_changes()
    output.print_changes(found)
    output.print_line()
    output.print_line(changes.extent(sketch, found))


def _print_distribution(sketch: AnyRankSketch, qs: Sequence[float]) -> None:
    output.print_quantiles(qs, sketch.quantiles(qs))
    if histogram := distribution.histogram(sketch, _BINS):
        output.print_line()
        output.print_histogram(histogram)
    output.print_line()
    output.print_line(distribution.promise(sketch))
