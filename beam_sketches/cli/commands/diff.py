"""List the keys whose rows differ between two tables, in any order and format.

Exits with 0 if the tables are equal, 1 if they differ and 2 on trouble. A side is a file, a glob,
or a sketch that --save made on another machine.

  beam-sketches diff orders.csv 'export/*.parquet' --key shop,id --ignore loaded_at
  beam-sketches diff orders.csv --key id --save here.sketch
  beam-sketches diff here.sketch there.sketch --json
"""

import argparse
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from beam_sketches import TableDiff
from beam_sketches.cli import output
from beam_sketches.cli.dialect import add_dialect_arguments
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import parameters, paths
from beam_sketches.sketches.table.sketch import MAX_DIFFERENCES

_SAVED_CAPACITY = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("left", metavar="LEFT", help="CSV, JSON Lines or Parquet files, or their sketch")
    add("right", metavar="RIGHT", nargs="?", help="likewise; not with --save")
    names: dict[str, Any] = {"action": "append", "metavar": "NAME[,NAME]"}
    add("--key", **names, help="the columns that identify a row")
    add("--columns", **names, help="compare only these columns (default: all)")
    add("--ignore", **names, default=[], help="leave these columns out")
    add("--text", **names, default=[], help="compare these as written, so that 1.10 is not 1.1")
    add("--json", action="store_true", help="print JSON")
    add("--save", metavar="FILE", help="write the sketch of LEFT, to compare elsewhere")
    add(
        "--capacity",
        type=int,
        metavar="N",
        help=f"the most differences (default: estimated; with --save, {_SAVED_CAPACITY})",
    )
    add(
        "--max-differences",
        type=int,
        default=MAX_DIFFERENCES,
        metavar="N",
        help="past about this many, stop with their estimate (default: %(default)s)",
    )
    add("--max-key-bytes", type=int, metavar="N", help="the longest key (default: 1024)")
    add("--seed", type=int, help="only sketches with one seed compare (default: 0)")
    add_dialect_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if (args.right is None) == (args.save is None):
        raise CommandError("give two sides to compare, or one side and --save FILE")
    parameters.integer("--max-differences", args.max_differences, 1, 1 << 31)

    from beam_sketches.tables.diffing import comparing

    if args.save is not None:
        files = paths.expand([args.left])
        paths.check_output(args.save)
        if paths.identity(args.save) in map(paths.identity, files):
            raise CommandError(f"{args.save} is an input, and would be overwritten")
        sketch = comparing.sketch_of(args, files, capacity=_SAVED_CAPACITY)
        paths.replace(args.save, sketch.to_bytes())
        return 0

    answer, key = comparing.compare(args)
    lists = _shown(answer, len(key))
    if args.json:
        single = {title: [parts[0] for parts in keys] for title, keys in lists.items()}
        output.print_json(lists if len(key) > 1 else single)
    else:
        _print(lists, key)
    return int(bool(answer))


def _shown(answer: TableDiff, width: int) -> dict[str, list[list[Any]]]:
    """Each key as a list of its parts. Midnight is a date only if the column has no other time."""
    lists = {
        title: [list(key) if width > 1 else [key] for key in keys]
        for title, keys in answer._asdict().items()
    }
    every = [parts for keys in lists.values() for parts in keys]
    for place in range(width):
        timed = any(isinstance(parts[place], datetime) for parts in every)
        for parts in every:
            if timed and type(parts[place]) is date:
                parts[place] = datetime.combine(parts[place], time())
            elif isinstance(parts[place], timedelta):
                parts[place] = str(parts[place])
    return lists


def _print(lists: dict[str, list[list[Any]]], key: Sequence[str]) -> None:
    titles = {title.replace("_", " "): keys for title, keys in lists.items()}
    if not any(titles.values()):
        output.print_line("the tables are equal")
        return
    columns = ["difference" + " " * ("difference" in key), *key]
    rows = ([title, *parts] for title, keys in titles.items() for parts in keys)
    output.print_table(columns, [dict(zip(columns, row, strict=True)) for row in rows])
    output.print_line()
    output.print_line(", ".join(f"{len(keys):,} {title}" for title, keys in titles.items()))
