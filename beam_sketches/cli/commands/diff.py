"""List the keys whose rows differ between two tables, in any order and format.

Exits with 0 if the tables are equal, 1 if they differ and 2 on trouble. A side is a file, a
folder, a glob, - for standard input, or a sketch that --save made on another machine.

  beam-sketches diff orders.csv export/ --key shop,id --ignore loaded_at
  beam-sketches diff orders.csv export/ --key id --details --tolerance 0.005
  beam-sketches diff orders.csv --key id --save here.sketch
  beam-sketches diff here.sketch there.sketch --json
"""

import argparse
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from beam_sketches import TableSketch
from beam_sketches.cli import output, progress, sketch_files
from beam_sketches.cli.dialect import add_dialect_arguments, dialect_of
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import parameters, paths
from beam_sketches.core.wire import frame
from beam_sketches.sketches.table.sketch import MAX_DIFFERENCES
from beam_sketches.views import text

if TYPE_CHECKING:
    from beam_sketches.tables import File
    from beam_sketches.tables.diffing.comparing import Comparison
    from beam_sketches.tables.diffing.options import Options

_SHOWN_DETAILS = 20
_SAVED_CAPACITY = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("left", metavar="LEFT", help="CSV, JSON Lines, Parquet, ORC or xlsx, or a sketch")
    add("right", metavar="RIGHT", nargs="?", help="likewise; not with --save")
    names: dict[str, Any] = {"action": "append", "metavar": "NAME[,NAME]"}
    add("--key", **names, help="the columns that identify a row")
    add("--columns", **names, help="compare only these columns (default: all)")
    add("--ignore", **names, default=[], help="leave these columns out")
    add("--text", **names, default=[], help="compare these as written, so that 1.10 is not 1.1")
    add("--parse", **names, default=[], help="compare these by value, each cell on its own")
    add("--utc", action="store_true", help="take times with no zone to be in UTC")
    add("--details", action="store_true", help="show the cells that changed")
    add(
        "--tolerance",
        type=_tolerance,
        metavar="X",
        help="forgive numbers that differ by at most this: 0.005, or 0.1%% of the larger",
    )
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

    if args.save is not None:
        _save(args)
        return 0

    from beam_sketches.tables import files
    from beam_sketches.tables.diffing.comparing import DiffSide, compare

    files.check_pipes([args.left, args.right])
    with files.found([args.left]) as left, files.found([args.right]) as right:
        sides = DiffSide(args.left, _content(left)), DiffSide(args.right, _content(right))
        answer = compare(*sides, _options(args, args.capacity))
    if answer.forgiven:
        output.note(f"the tolerance forgave {text.counted(answer.forgiven, 'changed key')}")
    _with_one_type_of_time([key for keys in answer.keys for key in keys])
    (_print_json if args.json else _print)(answer, args.details)
    return int(bool(answer.keys))


def _tolerance(given: str) -> tuple[Decimal, bool]:
    with suppress(ArithmeticError):
        amount, relative = Decimal(given.removesuffix("%")), given.endswith("%")
        if amount.is_finite() and amount >= 0:
            return amount / 100 if relative else amount, relative
    raise argparse.ArgumentTypeError(f"give a number such as 0.005 or 0.1%, not {given!r}")


def _options(args: argparse.Namespace, capacity: int | None) -> "Options":
    from beam_sketches.tables.diffing.options import Options, Tolerance

    return Options(
        key=args.key or (),
        columns=args.columns,
        ignore=args.ignore,
        text=args.text,
        parse=args.parse,
        utc=args.utc,
        details=args.details,
        tolerance=args.tolerance and Tolerance(*args.tolerance),
        capacity=capacity,
        seed=args.seed,
        max_key_bytes=args.max_key_bytes,
        max_differences=args.max_differences,
        dialect=dialect_of(args),
        note=output.note,
        progress=progress.bar,
    )


def _save(args: argparse.Namespace) -> None:
    from beam_sketches import tables
    from beam_sketches.tables.diffing.comparing import sketch_of

    options = _options(args, _SAVED_CAPACITY if args.capacity is None else args.capacity)
    if options.wants_cells:
        raise CommandError("a sketch holds no cells, so --save takes no --details or --tolerance")
    paths.check_output(args.save)
    with tables.found([args.left]) as files:
        tables.check_not_among(args.save, files)
        if _are_sketches(files):
            raise CommandError(f"{args.left} is a sketch already; to add sketches up, use merge")
        paths.replace(args.save, sketch_of(files, options).to_bytes())


def _are_sketches(files: "Sequence[File]") -> bool:
    if not files:
        return False
    with paths.reading(files[0].location) as file:
        return frame.starts_as_a_sketch(file)


def _content(files: "Sequence[File]") -> "Sequence[File] | TableSketch":
    if not _are_sketches(files):
        return files
    sketch = sketch_files.combine([x.location if x.copied else x.path for x in files])
    if not isinstance(sketch, TableSketch):
        raise CommandError(
            f"{files[0].path} holds a {type(sketch).__name__}; "
            "make a table's sketch with diff --save"
        )
    return sketch


def _with_one_type_of_time(keys: list[list[object]]) -> None:
    """A sketch takes midnight for a date, which it is only if the column has no other time."""
    timed = {i for key in keys for i, part in enumerate(key) if isinstance(part, datetime)}
    for key in keys:
        for place in timed:
            if type(day := key[place]) is date:
                key[place] = datetime.combine(day, time())


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value) if isinstance(value, timedelta) else text.plain(value)


def _print_json(answer: "Comparison", details: bool) -> None:
    def whole(key: list[object]) -> object:
        return key if len(key) > 1 else key[0]

    document = {title: list(map(whole, keys)) for title, keys in answer.keys._asdict().items()}
    if details:
        document["details"] = [x._asdict() | {"key": whole(x.key)} for x in answer.details]
    output.print_json({name: _plain(part) for name, part in document.items()})


def _print(answer: "Comparison", details: bool) -> None:
    if not answer.keys:
        output.print_line(f"the tables are equal{' within the tolerance' * bool(answer.forgiven)}")
        return
    lists = {title.replace("_", " "): keys for title, keys in answer.keys._asdict().items()}
    rows = [[title, *key] for title, keys in lists.items() for key in keys]
    _print_rows(["difference", *answer.key_titles], rows)
    if details and answer.details:
        cells = [
            [*key, "(rows)" if column is None else column, left, right]
            for key, column, left, right in answer.details
        ]
        _print_rows([*answer.key_titles, "column", "left", "right"], cells[:_SHOWN_DETAILS])
        if len(cells) > _SHOWN_DETAILS:
            output.print_line(f"and {len(cells) - _SHOWN_DETAILS:,} more, which --json lists")
            output.print_line()
        counts = Counter(row[-3] for row in cells)
        _print_rows(["column", "changes"], counts.most_common())
    output.print_line(", ".join(f"{len(keys):,} {title}" for title, keys in lists.items()))


def _print_rows(titles: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    output.print_rows(titles, [[_cell(value) for value in row] for row in rows])
    output.print_line()


def _cell(value: object) -> object:
    return "(null)" if value is None else _plain(value)
