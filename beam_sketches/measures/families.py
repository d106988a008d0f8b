"""The sketches that summarize a column, each with the question that it answers by default.

A new sketch is one entry in ``FAMILIES``. From it follow the kind that ``build`` takes and its
flags, what ``query`` prints, the view in a report or a notebook, and a store's summary.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from beam_sketches.core.algebra import AnySketch
from beam_sketches.measures import questions
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.expander import ExpanderSketch
from beam_sketches.sketches.heavy_changes.sketch import HeavyChangeSketch
from beam_sketches.sketches.heavy_hitters.for_all import ForAllHeavyHitterSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch
from beam_sketches.sketches.quantile.relative import RelativeQuantileSketch
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.quantile.subset_sums import RandomSubsetSums
from beam_sketches.sketches.sparse.sketch import SparseSketch

DEFAULT_QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)
KEY_TYPES = (
    *("int", "str", "bytes", "float", "decimal", "bool"),
    *("date", "datetime", "ip", "ipv4", "ipv6"),
)


class SizeFlag(NamedTuple):
    type: type
    help: str


SIZES = {
    "capacity": SizeFlag(int, "the most keys that are active when the sketch is queried"),
    "sample_size": SizeFlag(int, "about how many keys are listed when more are active than fit"),
    "epsilon": SizeFlag(
        float, "the error, as a share of the total weight or of the lesser changes"
    ),
    "k": SizeFlag(int, "the most changes to list"),
    "threshold": SizeFlag(float, "the share of the total weight that makes a key heavy"),
    "relative_error": SizeFlag(float, "the error, as a share of the answer"),
    "universe_bits": SizeFlag(int, "every value is an integer from 0 to 2**N - 1"),
    "modulus": SizeFlag(int, "a prime, modulo which the weights count"),
    "failure_probability": SizeFlag(float, "the share of seeds on which the guarantee may fail"),
    "max_key_bytes": SizeFlag(int, "the longest key"),
}
"""The constructors' parameters that size a sketch. Each is a flag of ``build``."""


@dataclass(frozen=True, kw_only=True)
class Family:
    name: str
    """The kind, as ``build`` spells it."""

    summary: str
    sketch_class: type[AnySketch]

    question: questions.Question
    """What is asked when the user names nothing else."""

    answer_name: str
    """In JSON, and as a column."""

    types: tuple[str, ...] = KEY_TYPES
    """Those that a file's column may have."""

    options: Mapping[str, object] = field(default_factory=dict)
    """The constructor's arguments that tell this family from another of the same class."""

    @property
    def ordered(self) -> bool:
        """Whether the items are values with an order, and not keys."""
        return "value_type" in inspect.signature(self.sketch_class).parameters

    @property
    def sizes(self) -> dict[str, object]:
        """Those of ``SIZES`` that the constructor takes, with their defaults."""
        parameters = inspect.signature(self.sketch_class).parameters
        return {name: x.default for name, x in parameters.items() if name in SIZES}

    def template(self, item_type: str, **options: object) -> AnySketch:
        """An empty sketch. Options that are None keep the constructor's default."""
        if len(self.types) > 1:
            options["value_type" if self.ordered else "key_type"] = item_type
        given = {name: x for name, x in options.items() if x is not None}
        return self.sketch_class(**given, **self.options)


def _of_values(name: str, summary: str, sketch_class: type[AnySketch], *types: str) -> Family:
    return Family(
        name=name,
        summary=summary,
        sketch_class=sketch_class,
        question=questions.QuantilesOf(DEFAULT_QUANTILES),
        answer_name="quantiles",
        types=("int", "float", *types, "timedelta"),
    )


FAMILIES = [
    Family(
        name="active",
        summary="the active keys, or if they are too many, their number and a sample",
        sketch_class=ActiveKeySketch,
        question=questions.KeySampleOf(),
        answer_name="keys",
    ),
    Family(
        name="keys",
        summary="the active keys exactly, or an error",
        sketch_class=SparseSketch,
        question=questions.ActiveKeysOf(),
        answer_name="keys",
    ),
    Family(
        name="expander",
        summary="a few active keys, exactly, even if an adversary chose them",
        sketch_class=ExpanderSketch,
        question=questions.ActiveKeysOf(),
        answer_name="keys",
        types=("int",),
    ),
    Family(
        name="distinct",
        summary="about how many keys are active",
        sketch_class=DistinctSketch,
        question=questions.DistinctOf(),
        answer_name="distinct",
    ),
    Family(
        name="distinct-compact",
        summary="the same in a quarter of the bytes",
        sketch_class=DistinctSketch,
        question=questions.DistinctOf(),
        answer_name="distinct",
        options={"compact": True},
    ),
    Family(
        name="heavy",
        summary="the heaviest keys",
        sketch_class=HeavyHitterSketch,
        question=questions.HeavyHittersOf(),
        answer_name="heavy_hitters",
    ),
    Family(
        name="heavy-for-all",
        summary="the heaviest integers, on every input",
        sketch_class=ForAllHeavyHitterSketch,
        question=questions.HeavyHittersOf(),
        answer_name="heavy_hitters",
        types=("int",),
    ),
    Family(
        name="changes",
        summary="the keys that moved most, up or down, after merge --minus",
        sketch_class=HeavyChangeSketch,
        question=questions.HeavyChangesOf(),
        answer_name="heavy_changes",
    ),
    _of_values("quantiles", "to an error in rank", QuantileSketch, "datetime"),
    _of_values("relative", "quantiles to an error in value", RelativeQuantileSketch),
    _of_values(
        "subset-sums", "quantiles with a proved error in rank", RandomSubsetSums, "datetime"
    ),
]


def family_of(sketch: AnySketch) -> Family | None:
    """None for a sketch that is no summary of a column, such as a TableSketch."""
    matching = [
        family
        for family in FAMILIES
        if isinstance(sketch, family.sketch_class)
        and family.options.items() <= sketch.parameters.items()
    ]
    return max(matching, key=lambda family: len(family.options), default=None)
