"""The decimal mark or the order of dates that each side of a comparison has in a column."""

from collections.abc import Sequence
from typing import NamedTuple

from beam_sketches.tables import cells
from beam_sketches.tables.dates import ORDERS
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.diffing.evidence import Evidence, Example
from beam_sketches.tables.diffing.reading import TextType


class SideNotation(NamedTuple):
    local: str | None = None
    """The mark or the order; None if every cell is spelled the plain way."""

    doubt: tuple[Example, str] | None = None
    """A cell with two readings that nothing settles, and what to say about it."""


def of_sides(
    family: TextType | None,
    evidence: Sequence[Evidence],
    usual_decimals: Sequence[str | None],
    dialect: Dialect,
) -> list[SideNotation]:
    """What a side leaves in doubt it takes from the other, so that equal text stays equal."""
    if family is TextType.NUMBER:
        best = [_best(seen, dialect.decimal or ".,") for seen in evidence]
        peers = _settled(best) if len(set(usual_decimals)) == 1 else []
        return [_mark(*side, peers) for side in zip(evidence, best, usual_decimals, strict=True)]
    if family is TextType.TIME:
        orders = [dialect.date_order] if dialect.date_order else ORDERS
        best = [_best(seen, orders) for seen in evidence]
        return [_order(*side, _settled(best)) for side in zip(evidence, best, strict=True)]
    return [SideNotation()] * len(evidence)


def _best(seen: Evidence, choices: Sequence[str]) -> list[str]:
    most = max(seen.counts[choice] for choice in choices)
    return [choice for choice in choices if seen.counts[choice] == most]


def _settled(best: Sequence[list[str]]) -> list[str]:
    return [choices[0] for choices in best if len(choices) == 1]


def _mark(
    seen: Evidence, best: list[str], usual_decimal: str | None, peers: list[str]
) -> SideNotation:
    plain = seen.counts["."] == seen.counts["number"]
    example = seen.examples.get("two marks")
    if len(best) > 1 and example is not None:
        best = peers or (["."] if usual_decimal and plain else best)
        if len(best) > 1:
            return SideNotation(".", (example, cells.MARK.problem))
    return SideNotation(None if best[0] == "." and plain else best[0])


def _order(seen: Evidence, best: list[str], peers: list[str]) -> SideNotation:
    if not seen.counts[best[0]]:
        return SideNotation()
    best = [order for order in best if order in peers] or best
    example = seen.examples.get("two orders")
    return SideNotation(
        best[0], (example, cells.ORDER.problem) if example and len(best) > 1 else None
    )
