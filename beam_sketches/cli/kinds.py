"""The kinds of sketch that the command knows: how each is built and what it answers.

A new kind is one entry in ``_ALL``, and one in ``SIZES`` for each parameter that no other has.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from beam_sketches import (
    DistinctSketch,
    ExpanderSketch,
    ForAllHeavyHitterSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    QuantileSketch,
    RandomSubsetSums,
    RelativeQuantileSketch,
    SparseSketch,
    TableSketch,
)
from beam_sketches.cli.errors import CommandError
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch

DEFAULT_QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)
_KEY_TYPES = (
    *("int", "str", "bytes", "float", "decimal", "bool"),
    *("date", "datetime", "ip", "ipv4", "ipv6"),
)


class Size(NamedTuple):
    type: type
    help: str


SIZES = {
    "capacity": Size(int, "the most keys that are active when the sketch is queried"),
    "sample_size": Size(int, "about how many keys are listed when more are active than fit"),
    "epsilon": Size(float, "the error, as a share of the total weight or of the lesser changes"),
    "k": Size(int, "the most changes to list"),
    "threshold": Size(float, "the share of the total weight that makes a key heavy"),
    "relative_error": Size(float, "the error, as a share of the answer"),
    "universe_bits": Size(int, "every value is an integer from 0 to 2**N - 1"),
    "modulus": Size(int, "a prime, modulo which the weights count"),
    "failure_probability": Size(float, "the share of seeds on which the guarantee may fail"),
    "max_key_bytes": Size(int, "the longest key"),
}
"""The constructors' parameters that are flags of ``build``."""


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: str
    summary: str
    builds: type[AnySketch]
    types: tuple[str, ...] = _KEY_TYPES

    options: Mapping[str, object] = field(default_factory=dict)
    """The constructor's arguments that tell this kind from another of the same class."""

    ordered: bool = False
    """Whether the items are values with an order, and not keys."""

    can_overflow: bool = False
    """Whether the sketch can hold more than it can answer for."""

    title: str
    """The answer's name in JSON."""

    columns: tuple[str, ...]
    rows: Callable[[Any, Sequence[float]], Sequence[Sequence[object]]]
    """The answer, from a sketch and the quantiles asked for."""

    figures: Mapping[str, Callable[[Any], object]] = field(default_factory=dict)
    """Numbers that go beside the answer, by their names in JSON."""

    @property
    def sizes(self) -> list[str]:
        return [name for name in inspect.signature(self.builds).parameters if name in SIZES]

    @property
    def takes_null_keys(self) -> bool:
        return self.types == _KEY_TYPES

    def default(self, size: str) -> object:
        default = inspect.signature(self.builds).parameters[size].default
        return "optional" if default is None else default

    def template(self, item_type: str, **options: object) -> AnySketch:
        """An empty sketch. Options that are None keep the constructor's default."""
        if len(self.types) > 1:
            options["value_type" if self.ordered else "key_type"] = item_type
        given = {name: x for name, x in options.items() if x is not None}
        return self.builds(**given, **self.options)

    def top(self, n: int) -> "Kind":
        """The same kind, answering with its ``n`` heaviest keys."""
        if self.builds is not HeavyHitterSketch:
            raise CommandError(f"--top needs a heavy sketch, not a {self.name} sketch")
        if n < 1:
            raise CommandError(f"--top must be at least 1, not {n}")
        return replace(self, rows=lambda sketch, _: sketch.top(n))

    def answer(self, sketch: AnySketch, qs: Sequence[float]) -> list[dict[str, object]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows(sketch, qs)]

    def document(self, sketch: AnySketch, qs: Sequence[float]) -> dict[str, object]:
        """The answer as JSON has it. An answer that is one number stands alone."""
        records = self.answer(sketch, qs)
        answer = records[0] if self.columns == (self.title,) else {self.title: records}
        return answer | {name: figure(sketch) for name, figure in self.figures.items()}


def _ranks(name: str, summary: str, builds: type[AnySketch], *types: str) -> Kind:
    return Kind(
        name=name,
        summary=summary,
        builds=builds,
        types=("int", "float", *types, "timedelta"),
        ordered=True,
        title="quantiles",
        columns=("q", "value"),
        rows=lambda sketch, qs: list(zip(qs, sketch.quantiles(qs), strict=True)),
    )


def _by_key(weights: Mapping[Any, int]) -> list[tuple[object, int]]:
    return sorted(weights.items(), key=lambda x: sort_key(x[0]))


def _all_keys_or_a_sample(sketch: ActiveKeySketch, _: Sequence[float]) -> list[tuple[object, int]]:
    sample = sketch.sample()
    if not sample.whole:
        count = sketch.count()
        warnings.warn(
            f"about {count.estimate:,} keys are active ({count.lower:,} to {count.upper:,}), too "
            f"many to list; this is a uniform sample of {len(sample):,}",
            stacklevel=1,
        )
    return _by_key(sample)


_DISTINCT = Kind(
    name="distinct",
    summary="about how many keys are active",
    builds=DistinctSketch,
    title="distinct",
    columns=("distinct",),
    rows=lambda sketch, _: [(sketch.estimate(),)],
)
_ALL = (
    Kind(
        name="active",
        summary="the active keys, or if they are too many, their number and a sample",
        builds=ActiveKeySketch,
        title="keys",
        columns=("key", "weight"),
        rows=_all_keys_or_a_sample,
        figures={
            "whole": lambda sketch: sketch.count().exact,
            "count": lambda sketch: sketch.count()._asdict(),
        },
    ),
    Kind(
        name="keys",
        summary="the active keys exactly, or an error",
        builds=SparseSketch,
        can_overflow=True,
        title="keys",
        columns=("key", "weight"),
        rows=lambda sketch, _: _by_key(sketch.recover()),
    ),
    Kind(
        name="expander",
        summary="a few active keys, exactly, even if an adversary chose them",
        builds=ExpanderSketch,
        types=("int",),
        can_overflow=True,
        title="keys",
        columns=("key", "weight"),
        rows=lambda sketch, _: list(sketch.recover().items()),
    ),
    _DISTINCT,
    replace(
        _DISTINCT,
        name="distinct-compact",
        summary="the same in a quarter of the bytes",
        options={"compact": True},
    ),
    Kind(
        name="heavy",
        summary="the heaviest keys",
        builds=HeavyHitterSketch,
        title="heavy_hitters",
        columns=("key", "estimate", "lower", "upper"),
        rows=lambda sketch, _: sketch.heavy_hitters(),
    ),
    Kind(
        name="heavy-for-all",
        summary="the heaviest integers, on every input",
        builds=ForAllHeavyHitterSketch,
        types=("int",),
        title="heavy_hitters",
        columns=("key", "estimate", "lower", "upper"),
        rows=lambda sketch, _: sketch.heavy_hitters(),
    ),
    Kind(
        name="changes",
        summary="the keys that moved most, up or down, after merge --minus",
        builds=HeavyChangeSketch,
        title="heavy_changes",
        columns=("key", "estimate"),
        rows=lambda sketch, _: sketch.heavy_changes(),
        figures={"l2_norm": HeavyChangeSketch.l2_norm},
    ),
    _ranks("quantiles", "to an error in rank", QuantileSketch, "datetime"),
    _ranks("relative", "quantiles to an error in value", RelativeQuantileSketch),
    _ranks("subset-sums", "quantiles with a proved error in rank", RandomSubsetSums, "datetime"),
)
KINDS = {kind.name: kind for kind in _ALL}


def kind_of(sketch: AnySketch) -> Kind:
    for kind in sorted(KINDS.values(), key=lambda kind: not kind.options):
        if isinstance(sketch, kind.builds) and kind.options.items() <= sketch.parameters.items():
            return kind
    if isinstance(sketch, TableSketch):
        raise CommandError("this is the sketch of a table; compare two with beam-sketches diff")
    raise CommandError(f"a {type(sketch).__name__} can be queried from Python only")
