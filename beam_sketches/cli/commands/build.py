"""Sketch a column of CSV, JSON Lines, Parquet, ORC or xlsx files.

With --group-by, or --time and --every, the output is a store with a sketch for each group and
period. Otherwise it is one sketch file.

The work is a Beam pipeline, by default in this process and on all its cores. Any other flag is a
pipeline option; put these after the inputs. Flags after a lone -- go to the runner unchecked.

examples:
  beam-sketches build keys calls.csv --column number --weight delta -o calls.sketch
  beam-sketches build heavy flights.parquet --column origin --column dest -o routes.sketch
  beam-sketches build quantiles 'logs/*.jsonl.gz' --column ms --skip-bad-rows -o ms.sketch
  beam-sketches build quantiles export.csv --column paid --date-order dmy -o paid.sketch
  beam-sketches build quantiles flights.csv --column delay --group-by origin \\
      --time departed --every day --time-zone America/New_York -o delays
  beam-sketches build heavy 'gs://logs/*.parquet' --column url -o gs://out/urls.sketch \\
      --runner DataflowRunner --project shop --region europe-west1 --temp_location gs://out/tmp
"""

import argparse
import dataclasses
import warnings
from typing import TYPE_CHECKING

from beam_sketches import CapacityExceededError
from beam_sketches.cli import output, progress, store_output
from beam_sketches.cli.dialect import add_dialect_arguments, dialect_of
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.store_output import StoreOutput
from beam_sketches.core import paths
from beam_sketches.core.algebra import AnySketch
from beam_sketches.measures.families import FAMILIES, KEY_TYPES, SIZES, Family
from beam_sketches.measures.questions import ActiveKeysOf

if TYPE_CHECKING:
    from beam_sketches.tables import File, ItemType, TableSource, UpdateReader

RUNS_PIPELINE = True


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "; ".join(f"{family.name}: {family.summary}" for family in FAMILIES)
    add("kind", choices=[x.name for x in FAMILIES], metavar="KIND", help=kinds)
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
    add("-o", "--output", required=True, metavar="PATH", help="the file or store to write")
    store_output.add_arguments(parser)

    add = parser.add_argument_group("the sketch; shards merge only if these agree").add_argument
    for name, size in SIZES.items():
        users = [family for family in FAMILIES if name in family.sizes]
        defaults = "; ".join(
            f"{family.name}: {family.sizes[name] or 'optional'}" for family in users
        )
        metavar = "N" if size.type is int else "X"
        add(_flag(name), type=size.type, metavar=metavar, help=f"{size.help} ({defaults})")
    add(
        "--type",
        action="append",
        choices=sorted({name for family in FAMILIES for name in family.types}),
        help="the columns' type, or repeated, each one's (default: inferred); "
        "give it for shards that will be merged",
    )
    add("--keep-nulls", action="store_true", help="count rows with no value, under the key None")
    add("--seed", type=int, default=0, metavar="N", help="the hash seed (default: 0)")
    add_dialect_arguments(parser)


def run(args: argparse.Namespace) -> int:
    [family] = (family for family in FAMILIES if family.name == args.kind)
    options = _sketch_options(family, args)
    family.template("int", **options)  # a bad parameter should not wait for the files to be read
    if (store := StoreOutput.of(args)) is None:
        paths.check_output(args.output)

    from beam_sketches import tables
    from beam_sketches.cli import build_pipeline, running

    beam_options, sketch = running.pipeline_options(args.beam_flags, args.runner_flags), None
    with tables.found(args.inputs) as files:
        tables.check_not_among(args.output, files)
        if not running.has_one_local_worker(beam_options) and any(file.copied for file in files):
            raise CommandError("other workers cannot read a pipe; save it as a file")
        sources, reader, template = _plan(family, options, files, args)
        if store is None:
            sketch, report = build_pipeline.write_file(
                sources, reader, template, paths.resolve(args.output), beam_options
            )
        else:
            store.check_sketch(template)
            reader = _with_groups(reader, sources, store, args)
            report = build_pipeline.write_store(
                sources, reader, template, store, beam_options, weighted=args.weight is not None
            )
    for note in report.notes([source.table for source in sources], args.column):
        output.note(note)
    if sketch is not None and isinstance(family.question, ActiveKeysOf):
        try:
            family.question(sketch)  # type: ignore[arg-type]
        except CapacityExceededError as error:
            output.note(f"warning: {args.output} is written, but cannot be queried alone: {error}")
    return 0


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _sketch_options(family: Family, args: argparse.Namespace) -> dict[str, object]:
    """The constructor's arguments, but for the type. A flag of another kind is an error."""
    for name in SIZES:
        if name not in family.sizes and getattr(args, name) is not None:
            raise CommandError(f"{_flag(name)} does not apply to build {family.name}")
    for name in args.type or ():
        if name not in family.types:
            types = ", ".join(family.types)
            raise CommandError(f"build {family.name} takes --type {types}, not {name}")
    if len(args.column) > 1 and (family.ordered or len(family.types) == 1):
        items = "values" if family.ordered else "integer keys"
        raise CommandError(
            f"build {family.name} takes one --column, of {items}; several would make a tuple key"
        )
    if args.type and len(args.type) not in (1, len(args.column)):
        raise CommandError("give --type once, or once for each --column")
    if args.keep_nulls and family.types != KEY_TYPES:
        raise CommandError(f"--keep-nulls does not apply to build {family.name}")
    return {name: getattr(args, name) for name in (*family.sizes, "seed")}


def _plan(
    family: Family, options: dict[str, object], files: "list[File]", args: argparse.Namespace
) -> "tuple[list[TableSource], UpdateReader, AnySketch]":
    """The files to read, how to read them, and the empty sketch."""
    from beam_sketches import tables

    count = len(args.column)
    only_integers = len(family.types) == 1 or options.get("universe_bits")
    declared = args.type or ["int" if only_integers else None]
    declared = declared * (count // len(declared))
    groups = args.group_by or []
    names = [*args.column, *groups, *(x for x in (args.time, args.weight) if x is not None)]
    # Keys that stay text need no decimal mark and no order of dates.
    texts = () if family.ordered else (None, "str", "bytes")
    as_written = [place for place, name in enumerate(declared) if name in texts]
    as_written += range(count, count + len(groups))
    sources = []
    for table in tables.open_tables(files, names, dialect_of(args)):
        notations = [
            table.notation if place in as_written else tables.notation_of(table, place)
            for place in range(len(names))
        ]
        sources.append(tables.TableSource(table, tuple(notations)))

    item_types = tuple(
        _item_type(family, [source.only(place) for source in sources], name, declared[place])
        for place, name in enumerate(args.column)
    )
    if item_types[0].name == "float":
        sources = [source._replace(table=source.table.for_floats()) for source in sources]
    fields = ",".join(item_type.name + "|None" * args.keep_nulls for item_type in item_types)
    template = family.template(f"({fields})" if count > 1 else fields, **options)
    max_key_bytes, universe_bits = map(template.parameters.get, ("max_key_bytes", "universe_bits"))
    reader = tables.UpdateReader(item_types, max_key_bytes, universe_bits, args.keep_nulls)
    return sources, reader, template


def _with_groups(
    reader: "UpdateReader",
    sources: "list[TableSource]",
    store: StoreOutput,
    args: argparse.Namespace,
) -> "UpdateReader":
    """The reader, told the types of the columns of ``--group-by`` and ``--time``."""
    from beam_sketches import tables

    group_types = []
    for place, stored in enumerate(store.key_types(), len(args.column)):
        if stored == "int":  # so a cell such as 007 is a bad row, and cannot spoil the store
            expected = "a plain whole number, as the store's other groups are"
            group_types.append(tables.cells.INTEGER_KEY._replace(expected=expected))
            continue
        column = [source.only(place) for source in sources]
        found = tables.item_type(column, ordered=False, declared=stored, progress=progress.bar)
        group_types.append(found or tables.cells.TEXT_KEY)
    time_type = None
    if args.time is not None:
        column = [source.only(len(args.column) + len(group_types)) for source in sources]
        time_type = tables.event_time_type(column, args.time_zone, progress.bar)
    return dataclasses.replace(reader, group_types=tuple(group_types), time_type=time_type)


def _item_type(
    family: Family, sources: "list[TableSource]", column: str, declared: str | None
) -> "ItemType":
    from beam_sketches import tables

    item_type = tables.item_type(
        sources, ordered=family.ordered, declared=declared, progress=progress.bar
    )
    if item_type is None:
        item_type = tables.cells.FLOAT if family.ordered else tables.cells.TEXT_KEY
        warnings.warn(
            f"column {column!r} has no values, so its type is taken to be {item_type.name}; "
            "pass --type if this sketch is to merge with others",
            stacklevel=1,
        )
    if item_type.name not in family.types:
        raise CommandError(
            f"column {column!r} holds {item_type.name} values, "
            f"but build {family.name} takes {', '.join(family.types)}"
        )
    return item_type
