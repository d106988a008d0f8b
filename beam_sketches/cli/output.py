"""All that the command prints. Keys are untrusted text, so control characters are escaped."""

import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from numbers import Real

from beam_sketches.views import text
from beam_sketches.views.distribution import Histogram

Record = Mapping[str, object]

_EIGHTHS = " ▏▎▍▌▋▊▉█"
_SHORTEST_BAR, _LONGEST_BAR = 10, 40
_WIDEST_PADDING = 80  # one huge key must not push every other row's numbers off the screen


def note(message: str) -> None:
    """Print one line on standard error."""
    print(f"beam-sketches: {text.printable(message)}", file=sys.stderr)


def print_line(line: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.printable(line).encode(encoding, "backslashreplace").decode(encoding))


def print_json(document: Record) -> None:
    print(json.dumps(text.plain(document), allow_nan=False))


def print_table(columns: Sequence[str], records: Sequence[Record]) -> None:
    print_rows(columns, [[record[name] for name in columns] for record in records])


def print_rows(titles: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print the rows under a header, with numbers aligned to the right."""
    cells = []
    for place, title in enumerate(titles):
        values = [row[place] for row in rows]
        right = all(isinstance(value, Real) for value in values)
        cells.append(_aligned([title, *map(text.exact, values)], right=right))
    _print_columns(cells)


def print_fields(record: Record) -> None:
    _print_columns([_aligned(list(record), right=False), list(map(text.exact, record.values()))])


def print_quantiles(qs: Sequence[float], values: Sequence[object]) -> None:
    """Print a table of quantiles, without the digits that only a program would want."""
    columns = ["q", *map(str, qs)], ["value", *map(text.rounding(values), values)]
    _print_columns([_aligned(column, right=True) for column in columns])


def print_changes(changes: Sequence[tuple[object, int]]) -> None:
    """Print each key with its change, which always has a sign."""
    keys = _aligned(["key", *(text.exact(key) for key, _ in changes)], right=False)
    _print_columns([keys, _aligned(["estimate", *(f"{n:+}" for _, n in changes)], right=True)])


def print_histogram(histogram: Histogram) -> None:
    """Print each bin with a bar, as long as the terminal has room for."""
    lows, highs, weights = zip(*histogram.rows(), strict=True)
    shares = [text.share_of(weight, histogram.total) for weight in weights]
    columns = ("from", *lows), ("below", *highs), ("weight", *map(str, weights)), ("share", *shares)
    cells = [_aligned(column, right=True) for column in columns]
    room = shutil.get_terminal_size().columns - sum(len(column[0]) + 2 for column in cells)
    length = min(max(room, _SHORTEST_BAR), _LONGEST_BAR)
    _print_columns([*cells, ["", *(_bar(length * weight / max(weights)) for weight in weights)]])


def _bar(length: float) -> str:
    """Any weight at all leaves a mark."""
    whole, part = divmod(max(round(8 * length), length > 0), 8)
    try:
        _EIGHTHS.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        return "#" * whole + "." * bool(part)
    return _EIGHTHS[-1] * whole + _EIGHTHS[part]


def _aligned(texts: Sequence[str], *, right: bool) -> list[str]:
    cells = list(map(text.printable, texts))
    widths = list(map(text.width, cells))
    widest = max((width for width in widths if width <= _WIDEST_PADDING), default=0)
    pads = (" " * (widest - width) for width in widths)
    return [pad + cell if right else cell + pad for pad, cell in zip(pads, cells, strict=True)]


def _print_columns(columns: Sequence[Sequence[str]]) -> None:
    for row in zip(*columns, strict=True):
        print_line("  ".join(row).rstrip())
