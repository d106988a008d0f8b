"""What a design promises."""

from dataclasses import dataclass
from typing import Literal

GuaranteeKind = Literal["explicit", "for-all", "for-each"]
STRONGEST_FIRST: tuple[GuaranteeKind, ...] = ("explicit", "for-all", "for-each")


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """What ``decode`` does on a set of at most ``k`` items.

    - "explicit": it is right for every set, for certain.
    - "for-all": except with ``failure_probability`` over the seed, it is right for every set at
      once, even one chosen after seeing the design.
    - "for-each": for each set chosen without the seed, it is right except with that probability.
    """

    kind: GuaranteeKind
    failure_probability: float = 0.0

    extra_items: int = 0
    """So many items outside the set may be returned with it."""

    false_positives: int = 0
    false_negatives: int = 0
    """So many tests may be wrong in each way, both at once."""
