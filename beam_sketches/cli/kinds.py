"""The kinds of sketch that the command knows: how each is built and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from beam_sketches import HeavyHitterSketch, LinearSketch, QuantileSketch, SparseSketch
from beam_sketches.cli.errors import CommandError
from beam_sketches.sketches.ranks import RankSketch

DEFAULT_QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: str
    builds: Callable[..., LinearSketch[Any]]
    reads: type
    """Every sketch of this class gives this kind's answer."""

    ordered: bool
    """Whether the items are values with an order, and not keys."""

    size: str
    """The constructor's argument, and the flag, that sets the size."""

    size_type: type
    size_help: str
    title: str
    """The answer's name in JSON."""

    columns: tuple[str, ...]
    rows: Callable[[Any, Sequence[float]], Sequence[Sequence[Any]]]
    """The answer, from a sketch and the quantiles asked for."""

    def template(self, item_type: str, **options: Any) -> LinearSketch[Any]:
        """An empty sketch. Options that are None keep the constructor's default."""
        options["value_type" if self.ordered else "key_type"] = item_type
        return self.builds(**{name: x for name, x in options.items() if x is not None})

    def answer(self, sketch: LinearSketch[Any], qs: Sequence[float]) -> list[dict[str, Any]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows(sketch, qs)]


_ALL = (
    Kind(
        name="keys",
        builds=SparseSketch,
        reads=SparseSketch,
        ordered=False,
        size="capacity",
        size_type=int,
        size_help="the most keys that are active when the sketch is queried (default: 1000)",
        title="keys",
        columns=("key", "weight"),
        rows=lambda sketch, _: sorted(sketch.recover().items()),
    ),
    Kind(
        name="quantiles",
        builds=QuantileSketch,
        reads=RankSketch,
        ordered=True,
        size="epsilon",
        size_type=float,
        size_help="the rank error (default: 0.01)",
        title="quantiles",
        columns=("q", "value"),
        rows=lambda sketch, qs: list(zip(qs, sketch.quantiles(qs), strict=True)),
    ),
    Kind(
        name="heavy",
        builds=HeavyHitterSketch,
        reads=HeavyHitterSketch,
        ordered=False,
        size="threshold",
        size_type=float,
        size_help="the share of the total weight that makes a key heavy (default: 0.01)",
        title="heavy_hitters",
        columns=("key", "estimate", "lower", "upper"),
        rows=lambda sketch, _: sketch.heavy_hitters(),
    ),
)
KINDS = {kind.name: kind for kind in _ALL}


def kind_of(sketch: LinearSketch[Any]) -> Kind:
    for kind in KINDS.values():
        if isinstance(sketch, kind.reads):
            return kind
    raise CommandError(f"a {type(sketch).__name__} can be queried from Python only")
