"""Join a store's small files, and roll up or drop what is old.

It is safe to stop at any moment, and to run beside a job that writes or reads the store. A TIME
may be an age, such as 30d.

  beam-sketches upkeep delays
  beam-sketches upkeep delays --roll-up day --before 30d --expire 365d
"""

import argparse
from datetime import UTC, datetime, tzinfo

from beam_sketches.cli import output, selecting
from beam_sketches.cli.errors import CommandError
from beam_sketches.store import periods
from beam_sketches.store.store import SketchStore
from beam_sketches.views import text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", help="a folder or a URL")
    add("--roll-up", metavar="PERIOD", help=f"add old windows up to each {selecting.PERIODS}")
    add("--before", metavar="TIME", help="roll up the periods that end by this time")
    add("--expire", metavar="TIME", help="delete, for good, what is older than this")
    selecting.add_time_zone(parser)


def run(args: argparse.Namespace) -> int:
    if (args.roll_up is None) != (args.before is None):
        raise CommandError("--roll-up and --before go together, as in --roll-up day --before 30d")
    zone = periods.zone_of(args.time_zone)
    every = None if args.roll_up is None else selecting.period("--roll-up", args.roll_up)
    before, expire = _time("--before", args.before, zone), _time("--expire", args.expire, zone)
    with selecting.errors_in_flags():
        store, steps = SketchStore(args.store), []
        # A roll-up can be refused, so it comes before anything is deleted.
        if every is not None and before is not None:
            steps.append(store.roll_up(every, before=before, time_zone=zone))
        if expire is not None:
            steps.append(store.expire(expire))
        steps.append(store.compact())
    written, deleted = (
        {path for paths in lists for path in paths} for lists in zip(*steps, strict=True)
    )
    new, gone = len(written - deleted), len(deleted - written)
    output.print_line(f"Wrote {text.counted(new, 'file')}, and deleted {gone:,}.")
    return 0


def _time(flag: str, given: str | None, zone: tzinfo) -> datetime | None:
    if given is None:
        return None
    age = selecting.length(given) if given[-1:].isalpha() else None
    if age is None:
        return selecting.moment(flag, given, zone)
    now = datetime.now(UTC)
    return now - min(age, now - datetime.min.replace(tzinfo=UTC))
