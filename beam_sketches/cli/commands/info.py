"""Print a sketch's kind, parameters, total weight and size.

beam-sketches info latency.sketch --json
"""

import argparse

from beam_sketches.cli import output, sketch_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a sketch")
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    sketch, size = sketch_files.load(args.file)
    facts = {
        "sketch": type(sketch).__name__,
        **sketch.parameters,
        "total_weight": sketch.total_weight,
        "file_bytes": size,
    }
    (output.print_json if args.json else output.print_fields)(facts)
    return 0
