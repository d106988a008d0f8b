"""Sketch a column of CSV, JSON Lines, Parquet, ORC or xlsx files.

The work is a Beam pipeline, by default in this process and on all its cores. Any other flag is a
pipeline option; put these after the inputs. Flags after a lone -- go to the runner unchecked.

examples:
  beam-sketches build keys calls.csv --column number --weight delta -o calls.sketch
  beam-sketches build heavy flights.parquet --column origin --column dest -o routes.sketch
  beam-sketches build quantiles 'logs/*.jsonl.gz' --column ms --skip-bad-rows -o ms.sketch
  beam-sketches build quantiles export.csv --column paid --date-order dmy -o paid.sketch
  beam-sketches build heavy 'gs://logs/*.parquet' --column url -o gs://out/urls.sketch \\
      --runner DataflowRunner --project shop --region europe-west1 --temp_location gs://out/tmp
"""

import argparse
import warnings
from typing import TYPE_CHECKING

from beam_sketches import CapacityExceededError
from beam_sketches.cli import output, progress
from beam_sketches.cli.dialect import add_dialect_arguments, dialect_of
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.kinds import KINDS, SIZES, Kind
from beam_sketches.core import paths
from beam_sketches.core.algebra import AnySketch

if TYPE_CHECKING:
    from beam_sketches.tables import File, ItemType, TableSource, UpdateReader

RUNS_PIPELINE = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "; ".join(f"{kind.name}: {kind.summary}" for kind in KINDS.values())
    add("kind", choices=KINDS, metavar="KIND", help=kinds)
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="files, folders, globs, URLs, or - for standard input",
    )
    add(
        "--column",
        action="append",
        required=True,
        metavar="NAME",
        help="the column to sketch; repeat it for a key that is a tuple of several",
    )
    add("--weight", metavar="NAME", help="a column of whole numbers; a negative one deletes")
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")

    add = parser.add_argument_group("the sketch; shards merge only if these agree").add_argument
    for name, size in SIZES.items():
        users = [kind for kind in KINDS.values() if name in kind.sizes]
        defaults = "; ".join(f"{kind.name}: {kind.default(name)}" for kind in users)
        metavar = "N" if size.type is int else "X"
        add(_flag(name), type=size.type, metavar=metavar, help=f"{size.help} ({defaults})")
    add(
        "--type",
        action="append",
        choices=sorted({name for kind in KINDS.values() for name in kind.types}),
        help="the columns' type, or repeated, each one's (default: inferred); "
        "give it for shards that will be merged",
    )
    add("--keep-nulls", action="store_true", help="count rows with no value, under the key None")
    add("--seed", type=int, default=0, metavar="N", help="the hash seed (default: 0)")
    add_dialect_arguments(parser)


def run(args: argparse.Namespace) -> int:
    kind = KINDS[args.kind]
    options = _sketch_options(kind, args)
    kind.template("int", **options)  # a bad parameter should not wait for the files to be read
    paths.check_output(args.output)

    from beam_sketches import tables
    from beam_sketches.cli import build_pipeline, running

    beam_options = running.pipeline_options(args.beam_flags, args.runner_flags)
    here = running.has_one_local_worker(beam_options)
    with tables.found(args.inputs) as files:
        tables.check_not_among(args.output, files)
        if not here and any(file.copied for file in files):
            raise CommandError("other workers cannot read a pipe; save it as a file")
        sources, reader, template = _plan(kind, options, files, args)
        sketch, report = build_pipeline.run(
            sources, reader, template, paths.resolve(args.output), beam_options, here=here
        )
    for note in report.notes([source.table for source in sources], args.column):
        output.note(note)
    if sketch is not None and kind.can_overflow:
        try:
            kind.rows(sketch, ())
        except CapacityExceededError as error:
            output.note(f"warning: {args.output} is written, but cannot be queried alone: {error}")
    return 0


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _sketch_options(kind: Kind, args: argparse.Namespace) -> dict[str, object]:
    """The constructor's arguments, but for the type. A flag of another kind is an error."""
    for name in SIZES:
        if name not in kind.sizes and getattr(args, name) is not None:
            raise CommandError(f"{_flag(name)} does not apply to build {kind.name}")
    for name in args.type or ():
        if name not in kind.types:
            types = ", ".join(kind.types)
            raise CommandError(f"build {kind.name} takes --type {types}, not {name}")
    if len(args.column) > 1 and (kind.ordered or len(kind.types) == 1):
        items = "values" if kind.ordered else "integer keys"
        raise CommandError(
            f"build {kind.name} takes one --column, of {items}; several would make a tuple key"
        )
    if args.type and len(args.type) not in (1, len(args.column)):
        raise CommandError("give --type once, or once for each --column")
    if args.keep_nulls and not kind.takes_null_keys:
        raise CommandError(f"--keep-nulls does not apply to build {kind.name}")
    return {name: getattr(args, name) for name in (*kind.sizes, "seed")}


def _plan(
    kind: Kind, options: dict[str, object], files: "list[File]", args: argparse.Namespace
) -> "tuple[list[TableSource], UpdateReader, AnySketch]":
    """The files to read, how to read them, and the empty sketch."""
    from beam_sketches import tables

    count = len(args.column)
    only_integers = len(kind.types) == 1 or options.get("universe_bits")
    declared = args.type or ["int" if only_integers else None]
    declared = declared * (count // len(declared))
    names = args.column if args.weight is None else [*args.column, args.weight]
    # Keys that stay text need no decimal mark and no order of dates.
    texts = () if kind.ordered else (None, "str", "bytes")
    as_written = [place for place, name in enumerate(declared) if name in texts]
    sources = []
    for table in tables.open_tables(files, names, dialect_of(args)):
        notations = [
            table.notation if place in as_written else tables.notation_of(table, place)
            for place in range(len(names))
        ]
        sources.append(tables.TableSource(table, tuple(notations)))

    item_types = tuple(
        _item_type(kind, [source.only(place) for source in sources], name, declared[place])
        for place, name in enumerate(args.column)
    )
    if item_types[0].name == "float":
        sources = [source._replace(table=source.table.for_floats()) for source in sources]
    fields = ",".join(item_type.name + "|None" * args.keep_nulls for item_type in item_types)
    template = kind.template(f"({fields})" if count > 1 else fields, **options)
    limits = {name: template.parameters.get(name) for name in ("max_key_bytes", "universe_bits")}
    return sources, tables.UpdateReader(item_types, keep_nulls=args.keep_nulls, **limits), template


def _item_type(
    kind: Kind, sources: "list[TableSource]", column: str, declared: str | None
) -> "ItemType":
    from beam_sketches import tables

    item_type = tables.item_type(
        sources, ordered=kind.ordered, declared=declared, progress=progress.bar
    )
    if item_type is None:
        item_type = tables.cells.FLOAT if kind.ordered else tables.cells.TEXT_KEY
        warnings.warn(
            f"column {column!r} has no values, so its type is taken to be {item_type.name}; "
            "pass --type if this sketch is to merge with others",
            stacklevel=1,
        )
    if item_type.name not in kind.types:
        raise CommandError(
            f"column {column!r} holds {item_type.name} values, "
            f"but build {kind.name} takes {', '.join(kind.types)}"
        )
    return item_type
