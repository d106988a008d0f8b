"""Transforms that sketch a collection and output the answer."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Unpack

from apache_beam.typehints import Dict, List

from beam_sketches.measures.questions import ActiveKeysOf, HeavyHittersOf, QuantilesOf
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.transforms.sketching import InputOptions, Sketching


class _ActiveKeys(Sketching):
    def __init__(
        self,
        capacity: int = 1000,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-6,
        seed: int = 0,
        **options: Unpack[InputOptions],
    ) -> None:
        make = partial(
            SparseSketch,
            capacity,
            max_key_bytes=max_key_bytes,
            failure_probability=failure_probability,
            seed=seed,
        )
        super().__init__(make(key_type=key_type), **options)
        self._remake = (lambda kind: make(key_type=kind)) if key_type is int else None
        self._query, self._answer_type = ActiveKeysOf(), Dict[Any, int]


class ActiveKeys:
    """``{key: net weight}`` of the keys still active. Options are SparseSketch's and Sketch's."""

    class Globally(_ActiveKeys):
        _keyed = False

    class PerKey(_ActiveKeys):
        _keyed = True


class _Quantiles(Sketching):
    def __init__(
        self,
        quantiles: Iterable[float],
        epsilon: float = 0.01,
        *,
        value_type: object = float,
        failure_probability: float = 0.01,
        seed: int = 0,
        **options: Unpack[InputOptions],
    ) -> None:
        make = partial(QuantileSketch, epsilon, failure_probability=failure_probability, seed=seed)
        super().__init__(make(value_type=value_type), **options)
        self._remake = (lambda kind: make(value_type=kind)) if value_type is float else None
        self._query = QuantilesOf(check_quantiles(quantiles))
        self._answer_type = List[Any]


class Quantiles:
    """A list of quantiles, empty if no value is left. Options are QuantileSketch's and Sketch's."""

    class Globally(_Quantiles):
        _keyed = False

    class PerKey(_Quantiles):
        _keyed = True


class _HeavyHitters(Sketching):
    def __init__(
        self,
        threshold: float = 0.01,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-3,
        seed: int = 0,
        **options: Unpack[InputOptions],
    ) -> None:
        make = partial(
            HeavyHitterSketch,
            threshold,
            max_key_bytes=max_key_bytes,
            failure_probability=failure_probability,
            seed=seed,
        )
        super().__init__(make(key_type=key_type), **options)
        self._remake = (lambda kind: make(key_type=kind)) if key_type is int else None
        self._query = HeavyHittersOf()
        self._answer_type = List[HeavyHitter]


class HeavyHitters:
    """A list of HeavyHitter, heaviest first. Options are HeavyHitterSketch's and Sketch's."""

    class Globally(_HeavyHitters):
        _keyed = False

    class PerKey(_HeavyHitters):
        _keyed = True
