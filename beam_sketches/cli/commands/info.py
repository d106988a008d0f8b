"""Describe a sketch file or a store: its sketches, parameters, keys, times and size.

beam-sketches info latency.sketch --json
beam-sketches info delays
"""

import argparse

from beam_sketches.cli import output, selecting, sketch_files
from beam_sketches.core import algebra
from beam_sketches.store import columns
from beam_sketches.store.store import SketchStore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="INPUT", help="a sketch file or a store")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    if selecting.is_store(args.file):
        facts = _of_store(args.file, as_json=args.json)
    else:
        sketch, size = sketch_files.load(args.file)
        facts = {
            "sketch": type(sketch).__name__,
            **sketch.parameters,
            "total_weight": sketch.total_weight,
            "file_bytes": size,
        }
    (output.print_json if args.json else output.print_fields)(facts)
    return 0


def _of_store(path: str, *, as_json: bool) -> dict[str, object]:
    store = SketchStore(path)
    templates = {name: store.template(name) for name in store.sketch_columns}
    start, end = store.span() or (None, None)
    facts: dict[str, object] = {"store": store.timing.value, "keys": store.keys}
    facts["shards"] = store.shards()
    size = store.size()
    facts |= {"start": start, "end": end, "files": size.files, "rows": size.rows}
    facts["file_bytes"] = size.nbytes
    if as_json:
        sketches = {
            name: {"sketch": type(x).__name__, **x.parameters} for name, x in templates.items()
        }
        return facts | {"sketches": sketches}
    facts = {
        name: ", ".join(value) if isinstance(value, list) else value
        for name, value in facts.items()
        if value not in (None, [])
    }
    for name, template in templates.items():
        facts[name if name == columns.SKETCH else f"measure {name}"] = algebra.constructor_call(
            template
        )
    return facts
