"""Quantile sketches of other libraries, filled and measured in one way."""

from typing import Any

import datasketches
import ddsketch
import fastdigest
from ddsketch.pb.proto import DDSketchProto

from beam_sketches.core.jit import Floats


class Kll:
    def __init__(self, k: int) -> None:
        self._sketch = datasketches.kll_doubles_sketch(k)

    def update_many(self, values: Floats) -> None:
        self._sketch.update(values)

    def quantiles(self, qs: list[float]) -> Any:
        return self._sketch.get_quantiles(qs, inclusive=True)

    def rank(self, value: float) -> Any:
        return self._sketch.get_rank(value, inclusive=True)

    def to_bytes(self) -> Any:
        return self._sketch.serialize()


class Digest:
    def __init__(self, centroids: int) -> None:
        self._sketch = fastdigest.TDigest(centroids)

    def update_many(self, values: Floats) -> None:
        self._sketch.batch_update(values.tolist())

    def quantiles(self, qs: list[float]) -> Any:
        return self._sketch.quantile_vec(qs)

    def rank(self, value: float) -> Any:
        return self._sketch.cdf(value)

    def to_bytes(self) -> Any:
        return self._sketch.to_bytes()


class DDSketch:
    def __init__(self, relative_error: float) -> None:
        self._sketch = ddsketch.DDSketch(relative_error)

    def update_many(self, values: Floats) -> None:
        for value in values.tolist():
            self._sketch.add(value)

    def quantiles(self, qs: list[float]) -> Any:
        return [self._sketch.get_quantile_value(q) for q in qs]

    def rank(self, value: float) -> Any:
        """For positive data. The library has no such query, so this reads its buckets."""
        store = self._sketch._store
        end = self._sketch._mapping.key(value) - store.offset + 1
        return sum(store.bins[: max(end, 0)]) / store.count

    def to_bytes(self) -> Any:
        return DDSketchProto.to_proto(self._sketch).SerializeToString()
