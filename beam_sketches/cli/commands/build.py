"""Sketch one column of CSV or Parquet files, in a Beam pipeline.

Other flags are Beam pipeline options; put them after the inputs. The pipeline runs in this
process unless --runner says otherwise. Flags after a lone -- go to the runner unchecked.

  beam-sketches build keys calls.csv --column number --weight delta -o calls.sketch
  beam-sketches build quantiles 'logs/*.parquet' --column ms -o ms.sketch \\
      --direct_num_workers 4 --direct_running_mode multi_processing
"""

import argparse
from typing import Any

from beam_sketches.cli import output, paths
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.kinds import KINDS, Kind

RUNS_PIPELINE = True

_KEY_TYPES = ("int", "str", "bytes")
_VALUE_TYPES = ("int", "float", "datetime")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", choices=KINDS, help="active keys, quantiles or heavy hitters")
    add("inputs", nargs="+", metavar="INPUT", help="CSV or Parquet files, or globs")
    add("--column", required=True, metavar="NAME", help="the column to sketch")
    add("--weight", metavar="NAME", help="a column of whole numbers; a negative one deletes")
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")
    for kind in KINDS.values():
        add(f"--{kind.size}", type=kind.size_type, help=f"for {kind.name}: {kind.size_help}")
    add(
        "--type",
        choices=sorted({*_KEY_TYPES, *_VALUE_TYPES}),
        help="the column's type (default: inferred); give it for shards that will be merged",
    )
    add("--seed", type=int, default=0, help="only sketches with one seed merge (default: 0)")
    add("--max-key-bytes", type=int, metavar="N", help="the longest key (default: 64)")
    add("--encoding", help="of CSV files with no byte-order mark (default: utf-8)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")


def run(args: argparse.Namespace) -> int:
    kind = KINDS[args.kind]
    options = _sketch_options(kind, args)
    kind.template("int", **options)  # a bad parameter should not wait for the files to be read
    inputs = paths.expand(args.inputs)
    paths.check_output(args.output)
    if paths.resolve(args.output) in map(paths.resolve, inputs):
        raise CommandError(f"{args.output} is an input, and would be overwritten")

    from beam_sketches.cli import build_pipeline, running, tables

    beam_options = running.pipeline_options(args.beam_flags, args.runner_flags)
    names = [args.column] if args.weight is None else [args.column, args.weight]
    dialect = tables.Dialect(encoding=args.encoding, decimal=args.decimal)
    sources = [tables.open_table(path, names, dialect) for path in inputs]
    item_type = tables.item_type(sources, ordered=kind.ordered, declared=args.type)
    template = kind.template(item_type.name, **options)
    reader = tables.UpdateReader(item_type, template.parameters.get("max_key_bytes"))

    destination = paths.resolve(args.output)
    skipped = build_pipeline.run(sources, reader, template, destination, beam_options)
    if skipped:
        rows = "row" if skipped == 1 else "rows"
        output.note(f"skipped {skipped:,} {rows} with no value in column {args.column!r}")
    return 0


def _sketch_options(kind: Kind, args: argparse.Namespace) -> dict[str, Any]:
    """The constructor's arguments, but for the type. A flag of another kind is an error."""
    names = [kind.size, "seed"] if kind.ordered else [kind.size, "seed", "max_key_bytes"]
    for name in ("max_key_bytes", *(other.size for other in KINDS.values())):
        if name not in names and getattr(args, name) is not None:
            raise CommandError(f"--{name.replace('_', '-')} does not apply to build {kind.name}")
    types = _VALUE_TYPES if kind.ordered else _KEY_TYPES
    if args.type not in (None, *types):
        raise CommandError(f"build {kind.name} takes --type {', '.join(types)}, not {args.type}")
    return {name: getattr(args, name) for name in names}
