"""Write one self-contained HTML page that shows each sketch.

Each file gets its own section; to see their sum, merge them first. Charts need the plot extra.

  beam-sketches report latency.sketch 'urls/*.sketch' -o report.html
"""

import argparse

from beam_sketches.cli import output, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.views import page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="sketches, or globs")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the page to write")


def run(args: argparse.Namespace) -> int:
    files = paths.expand(args.files)
    paths.check_output(args.output)
    if paths.resolve(args.output) in map(paths.resolve, files):
        raise CommandError(f"{args.output} is an input, and would be overwritten")
    document = page.document((path, sketch_files.load(path)[0]) for path in files)
    paths.replace(args.output, document.encode())
    if page.lacks_charts(document):
        output.note(f"the page has tables only. {page.NO_CHARTS}")
    return 0
