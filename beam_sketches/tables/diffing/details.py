"""Which cells of a changed key's rows differ."""

from decimal import Decimal
from typing import NamedTuple

from beam_sketches.sketches.table import forms
from beam_sketches.tables.diffing.options import Tolerance
from beam_sketches.tables.diffing.sides import Cell, ComparedRow, RowsOfKey


class Detail(NamedTuple):
    key: list[object]

    column: str | None
    """If None, the sides have different numbers of rows with the key, and those follow."""

    left: object
    right: object


def number_of(cell: Cell) -> Decimal | None:
    """The cell's exact value, if it is a finite number."""
    if cell.form and cell.form[0] in (forms.POSITIVE, forms.NEGATIVE):
        return Decimal(str(forms.value_of(cell.form)))
    return None


def details_of(
    left: RowsOfKey,
    right: RowsOfKey,
    weights: dict[bytes, int],
    titles: list[str],
    tolerance: Tolerance | None,
) -> list[Detail]:
    """``weights`` has the surplus of each entry on the left. Surplus rows pair up in order."""
    found = []
    if left.count != right.count:
        found.append(Detail(left.key, None, left.count, right.count))
    pairs = zip(_surplus(left, weights, 1), _surplus(right, weights, -1), strict=False)
    for ours, theirs in pairs:
        for title, a, b in zip(titles, ours, theirs, strict=True):
            if a.form != b.form and not _is_forgiven(a, b, tolerance):
                found.append(Detail(left.key, title, a.shown, b.shown))
    return found


def _surplus(found: RowsOfKey, weights: dict[bytes, int], sign: int) -> list[ComparedRow]:
    """Sorted by what is not a number first, so that rows a little apart meet."""
    rows = [row for entry, row in found.rows.items() for _ in range(sign * weights[entry])]
    return rows if len(rows) < 2 else sorted(rows, key=_order)


def _order(row: ComparedRow) -> tuple[list[bytes], list[Decimal]]:
    numbers = list(map(number_of, row))
    others = [cell.form if x is None else b"+" for cell, x in zip(row, numbers, strict=True)]
    return others, [number for number in numbers if number is not None]


def _is_forgiven(left: Cell, right: Cell, tolerance: Tolerance | None) -> bool:
    if tolerance is None:
        return False
    a, b = number_of(left), number_of(right)
    return a is not None and b is not None and tolerance.covers(a, b)
