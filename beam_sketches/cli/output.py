"""All that the command prints. Keys are untrusted text, so control characters are escaped."""

import json
import math
import shutil
import sys
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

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


class TextColumn(NamedTuple):
    title: str
    cells: Sequence[str]
    right: bool = False


def column(title: str, values: Sequence[object]) -> TextColumn:
    """The values in full, aligned to the right if they are numbers."""
    return TextColumn(
        title, list(map(text.exact, values)), all(isinstance(x, Real) for x in values)
    )


def print_columns(columns: Sequence[TextColumn]) -> None:
    _print_aligned([_aligned([x.title, *x.cells], right=x.right) for x in columns])


def print_rows(titles: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print_columns([column(title, [row[i] for row in rows]) for i, title in enumerate(titles)])


def print_fields(record: Record) -> None:
    _print_aligned([_aligned(list(record), right=False), list(map(text.exact, record.values()))])


def print_quantiles(qs: Sequence[float], values: Sequence[object]) -> None:
    """Print a table of quantiles, without the digits that only a program would want."""
    columns = ["q", *map(str, qs)], ["value", *map(text.rounding(values), values)]
    _print_aligned([_aligned(x, right=True) for x in columns])


def print_changes(changes: Sequence[tuple[object, int]]) -> None:
    """Print each key with its change, which always has a sign."""
    keys = _aligned(["key", *(text.exact(key) for key, _ in changes)], right=False)
    _print_aligned([keys, _aligned(["estimate", *(f"{n:+}" for _, n in changes)], right=True)])


def print_histogram(histogram: Histogram) -> None:
    """Print each bin with a bar, as long as the terminal has room for."""
    lows, highs, weights = zip(*histogram.rows(), strict=True)
    shares = [text.share_of(weight, histogram.total) for weight in weights]
    columns = ("from", *lows), ("below", *highs), ("weight", *map(str, weights)), ("share", *shares)
    cells = [_aligned(x, right=True) for x in columns]
    length = _room_beside(cells)
    _print_aligned([*cells, ["", *(_bar(length * weight / max(weights)) for weight in weights)]])


def print_signed_histogram(histogram: Histogram) -> None:
    """Print each bin with a bar of minus signs to the left, or of plus signs to the right."""
    lows, highs, weights = zip(*histogram.rows(), strict=True)
    columns = (
        ("from", *lows),
        ("below", *highs),
        ("weight", *(f"{n:+}" if n else "0" for n in weights)),
    )
    cells = [_aligned(x, right=True) for x in columns]
    scale = _room_beside(cells) / (max(0, *weights) - min(0, *weights) or 1)
    lengths = [math.ceil(abs(weight) * scale) for weight in weights]
    left = math.ceil(-min(0, *weights) * scale)
    bars = [
        ("-" * length).rjust(left) + "|" if weight < 0 else " " * left + "|" + "+" * length
        for weight, length in zip(weights, lengths, strict=True)
    ]
    _print_aligned([*cells, ["", *bars]])


def _room_beside(cells: Sequence[Sequence[str]]) -> int:
    room = shutil.get_terminal_size().columns - sum(len(x[0]) + 2 for x in cells)
    return min(max(room, _SHORTEST_BAR), _LONGEST_BAR)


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


def _print_aligned(columns: Sequence[Sequence[str]]) -> None:
    for row in zip(*columns, strict=True):
        print_line("  ".join(row).rstrip())
