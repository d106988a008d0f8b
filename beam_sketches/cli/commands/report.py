"""Write one self-contained HTML page that shows sketches, or a store over time.

Each input gets its own section; to see the sum of files, merge them first. Charts need the plot
extra.

  beam-sketches report latency.sketch 'urls/*.sketch' -o report.html
  beam-sketches report delays --where origin=JFK --every week -o report.html
"""

import argparse
from collections.abc import Iterator, Sequence

from beam_sketches.cli import output, selecting, sketch_files
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.views import over_time, page


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="INPUT", help="sketch files, globs or stores")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="the page to write")
    selecting.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    stores = list(filter(selecting.is_store, args.files))
    if not stores:
        selecting.refuse_flags(args)
    files = paths.expand(pattern for pattern in args.files if pattern not in stores)
    paths.check_output(args.output)
    if paths.resolve(args.output) in map(paths.resolve, files):
        raise CommandError(f"{args.output} is an input, and would be overwritten")
    document = page.document(_sections(stores, files, args))
    paths.replace(args.output, document.encode())
    if page.lacks_charts(document):
        output.note(f"the page has tables only. {page.NO_CHARTS}")
    return 0


def _sections(
    stores: Sequence[str], files: Sequence[str], args: argparse.Namespace
) -> Iterator[tuple[str, str]]:
    for path in stores:
        with selecting.errors_in_flags():
            query = selecting.query_of(path, args)
            measures = selecting.measures_of(query.store, args)
            blocks = list(over_time.blocks_of_store(query, measures))
        yield path, page.view(blocks, over_time.facts_of_store(query.store, measures))
    for path in files:
        yield path, page.sketch_view(sketch_files.load(path)[0])
