"""Run as a module, this prints a job's answers and the kernels that it loaded or compiled."""

import gc
import hashlib
import json
import sys
import warnings

import numpy as np
from numba.core.dispatcher import Dispatcher

from beam_sketches import RelativeQuantileSketch, SketchError, from_bytes
from beam_sketches.core import kernel_list
from tests.sketches.cases import CASES, DENSE, TINY

QUERIES = {"recover": (), "sample": (), "heavy_hitters": (), "quantiles": ([0, 0.5, 1],)}


def little():
    sketch = RelativeQuantileSketch()
    sketch.update_many(np.arange(10_000.0))
    return sketch.quantiles([0.1, 0.9])


def everything():
    """Every kind of sketch is filled, stored, added and queried, and then a pipeline runs."""
    answers = []
    for case in CASES:
        for count in TINY, DENSE:
            sketch = from_bytes(case.filled(count).to_bytes()) + case.filled(TINY)
            found = [sketch.to_bytes(), *(_ask(sketch, x) for x in QUERIES if hasattr(sketch, x))]
            answers.append([case.name, hashlib.sha256(repr(found).encode()).hexdigest()])
    _pipeline()
    return answers


def _ask(sketch, query):
    try:
        with warnings.catch_warnings(action="ignore"):
            return getattr(sketch, query)(*QUERIES[query])
    except SketchError as error:
        return type(error)


def _pipeline():
    import apache_beam as beam
    from apache_beam.testing.util import assert_that, equal_to

    from beam_sketches.transforms import Quantiles

    with beam.Pipeline(runner="FnApiRunner") as pipeline:
        pairs = pipeline | beam.Create([(i % 2, float(i)) for i in range(10)])
        assert_that(pairs | Quantiles.PerKey([0.5]), equal_to([(0, [4.0]), (1, [5.0])]))


def main(name):
    answers = globals()[name]()
    if name == "everything":  # the kernels that the job did not reach must load too
        for call in kernel_list.listed_calls():
            call.kernel().compile(call.argument_types())
    kernels = [
        each
        for each in gc.get_objects()
        if issubclass(type(each), Dispatcher) and each.__module__.startswith("beam_sketches.")
    ]
    compiled = [f"{x.__module__}.{x.__name__}{y}" for x in kernels for y in x.stats.cache_misses]
    loaded = sum(len(kernel.stats.cache_hits) for kernel in kernels)
    print(json.dumps({"answers": answers, "compiled": compiled, "loaded": loaded}))


if __name__ == "__main__":
    main(sys.argv[1])
