"""The flags that select from a store, and the times and periods that flags take."""

import argparse
import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta, tzinfo

from beam_sketches import SketchError
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.store import files, layout, periods
from beam_sketches.store.periods import Every
from beam_sketches.store.store import SketchStore
from beam_sketches.views.store_query import StoreQuery

PERIODS = "minute, hour, day, week, month, quarter, year, or a length such as 15m or 6h"

_FLAGS = ("where", "by", "start", "end", "at", "every", "time_zone", "measure")
_NAMED_PERIODS = ("minute", "hour", "day", "week", "month", "quarter", "year")
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_LENGTH = re.compile(r"(\d{1,9}(?:\.\d+)?) ?(s|m|min|h|d|)")
_ARGUMENT = re.compile(r'\b(start|end|every|at|before)=(?:"([^"]*)")?')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selecting from a store").add_argument
    add(
        "--where",
        action="append",
        metavar="FIELD=VALUE",
        help="only these rows; repeat it for more fields, or for more values of one",
    )
    add("--by", action="append", metavar="FIELD", help="a field to group by; may be repeated")
    add("--start", metavar="TIME", help="the first moment, such as 2024-03-01 or 2024-03-01T14:00")
    add("--end", metavar="TIME", help="the moment after the last")
    add("--at", metavar="TIME", help="for snapshots: the state at this time (default: the latest)")
    add("--every", metavar="PERIOD", help=f"group by time too: window, {PERIODS}")
    add_time_zone(parser)
    add(
        "--measure",
        action="append",
        metavar="NAME",
        help="one of a summary's measures; may be repeated (default: all)",
    )


def add_time_zone(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-zone",
        metavar="NAME",
        help="of days, and of times that have no zone, such as Europe/Oslo (default: UTC)",
    )


def is_store(path: str) -> bool:
    """Raises for a folder that is no store, as no command reads one."""
    is_remote_file = paths.is_url(path) and path.endswith(".sketch")  # which saves a listing
    if is_remote_file or not paths.is_folder(path):
        return False
    if not files.is_store(path):
        raise CommandError(
            f"{path} is a folder, but no store; for the sketch files in it, give a glob such as "
            f"'{path.rstrip('/')}/*.sketch'"
        )
    return True


def refuse_flags(args: argparse.Namespace) -> None:
    """For a command that was given no store."""
    for name in _FLAGS:
        if getattr(args, name) is not None:
            paths.expand(args.files)  # a mistyped store is a missing file, which this reports
            raise CommandError(
                f"--{name.replace('_', '-')} selects from a store, and this is a sketch file; "
                "build writes a store if it is given --group-by or --time"
            )


def query_of(path: str, args: argparse.Namespace) -> StoreQuery:
    zone = periods.zone_of(args.time_zone)
    where: dict[str, list[object]] = {}
    for condition in args.where or ():
        name, equals, value = condition.partition("=")
        if not equals:
            raise CommandError(f"--where takes FIELD=VALUE, such as origin=JFK, not {condition!r}")
        where.setdefault(name, []).append(value or None)
    start, end, at = (
        None if (given := getattr(args, name)) is None else moment(f"--{name}", given, zone)
        for name in ("start", "end", "at")
    )
    every = args.every
    if every not in (None, periods.EACH_WINDOW):
        every = period("--every", every)
    return StoreQuery(SketchStore(path), where, args.by or (), start, end, at, every, zone)


def measures_of(store: SketchStore, args: argparse.Namespace) -> Sequence[str]:
    """The columns of sketches to answer from."""
    if not (known := store.sketch_columns):
        raise CommandError("the store is empty")
    for name in args.measure or ():
        if name not in known:
            raise CommandError(f"the store has no measure {name!r}, only {', '.join(known)}")
    return list(dict.fromkeys(args.measure or known))


def moment(flag: str, given: str, zone: tzinfo) -> datetime:
    """In UTC. It may be ISO 8601, a month such as 2024-03, or seconds since 1970."""
    value: str | float = f"{given}-01" if re.fullmatch(r"\d{4}-\d\d", given) else given
    if re.fullmatch(r"(19|20)\d\d", given):
        raise CommandError(f"{flag} {given} could be a year or seconds; write {given}-01-01")
    if re.fullmatch(r"-?\d+(\.\d+)?", given) and not re.fullmatch(r"(19|20)\d{6}", given):
        value = float(given)
    try:
        return layout.to_datetime(periods.micros_of(flag, value, zone))
    except SketchError:
        raise CommandError(
            f"{flag} takes a time such as 2024-03-01, 2024-03-01T14:00 or 2024-03-01T14:00+01:00, "
            f"or seconds since 1970, not {given!r}"
        ) from None


def length(given: str) -> timedelta | None:
    """Of text such as 15m. A bare number is seconds."""
    found = _LENGTH.fullmatch(given)
    return timedelta(seconds=float(found[1]) * _SECONDS[found[2]]) if found else None


def period(flag: str, given: str) -> Every:
    if every := given if given in _NAMED_PERIODS else length(given):
        return every
    raise CommandError(f"{flag} takes {PERIODS}, not {given!r}")


def in_flags(message: str) -> str:
    """The store's advice names Python's arguments, which are flags here."""
    return _ARGUMENT.sub(lambda found: f"--{found[1]} {found[2] or ''}".rstrip(), message)


@contextlib.contextmanager
def errors_in_flags() -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        raise CommandError(in_flags(str(error))) from error
