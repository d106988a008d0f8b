"""Forged sketches that once crashed, ran for minutes or took gigabytes."""

import json
import tracemalloc

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.core.wire import packing
from beam_sketches.grouptesting.base import CONSTRUCTIONS
from beam_sketches.sketches.heavy_hitters import search as heavy_search
from beam_sketches.sketches.heavy_hitters.scheme import SYMBOLS
from beam_sketches.sketches.sums import SumSketch
from tests.core.wire.test_frame import framed, head_and_body
from tests.fuzz import targets


def forged(template, table=(), total=0, **changes):
    (kind, fields), _ = head_and_body(template.to_bytes())
    body = [0, total, *packing.pack(np.array(table, dtype=np.int64))]
    return bs.from_bytes(framed([kind, fields | changes], body))


def pools(design, table=()):
    text = json.dumps(design, sort_keys=True, separators=(",", ":"))
    return forged(bs.PoolSketch(bs.grouptesting.bit_test(2)), table, design=text)


def test_the_fuzzer_starts_from_every_kind_and_construction():
    sketches = [case.make() for case in targets.cases()]
    public = [getattr(bs, name) for name in bs.__all__]
    kinds = {x for x in public if isinstance(x, type) and hasattr(x, "_kind")}
    assert set(map(type, sketches)) == {*kinds, SumSketch}
    designs = "".join(sketch.parameters.get("design", "") for sketch in sketches)
    assert [name for name in CONSTRUCTIONS if f'"{name}"' not in designs] == []


@pytest.mark.parametrize(
    ("template", "changes"),
    [
        (bs.TableSketch("id"), {"key": "[" * 100_000}),
        (bs.TableSketch("id"), {"key_type": []}),
        (bs.ForAllHeavyHitterSketch(estimates=False), {"code_width": []}),
        (bs.ForAllHeavyHitterSketch(estimates=False), {"code_rows": {}}),
        (bs.ForAllHeavyHitterSketch(estimates=False), {"strays": 2**27}),
    ],
    ids=["deep names", "key type", "code width", "code rows", "long walk"],
)
def test_a_forged_field_is_refused(template, changes):
    with pytest.raises(bs.CorruptSketchError, match="parameters are invalid"):
        forged(template, **changes)


RANDOM = {"construction": "random-pools", "n": 2**26, "k": 1, "rows": 1, "width": 2, "seed": 0}
RANDOM |= {"kind": "for-all", "extra_items": 0}
GREEDY = {"construction": "porat_rothschild", "k": 1, "n": 2**24, "rows": 11_000, "width": 4099}


@pytest.mark.parametrize(
    ("design", "problem"),
    [
        (RANDOM | {"rows": 2**28}, "puts an item in"),
        (GREEDY, "no code"),
        (GREEDY | {"n": 2**13, "width": 2, "rows": 4000}, "no code"),
        ({"construction": "stack", "n": 2**26, "k": 1, "parts": [RANDOM] * 200}, "128 parts"),
    ],
)
def test_a_design_that_would_take_long_to_build_is_refused(design, problem):
    with pytest.raises(bs.CorruptSketchError, match=problem):
        pools(design)


def test_a_scan_in_which_every_item_passes_stops_early():
    pools(RANDOM | {"n": 9}).positives()  # compiling allocates too
    tracemalloc.start()
    try:
        with pytest.raises(bs.CapacityExceededError):
            pools(RANDOM, [1, 1]).positives()
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_a_key_that_is_missing_from_one_of_its_cells_is_refused():
    sketch = bs.SparseSketch()
    sketch.update(7)
    table = sketch._settled().read().copy()
    counts, _, rest = sketch._scheme.split(table)
    cell = np.flatnonzero(counts)[-1]
    counts[cell] = rest[cell :: len(counts)] = 0
    with pytest.raises(bs.CorruptSketchError, match="contradict"):
        forged(sketch, table, 1).recover()


def test_a_walk_that_is_kept_just_under_its_limit_lists_few_keys():
    template = bs.HeavyHitterSketch(key_type=bytes, max_key_bytes=40)
    scheme, rng = template._scheme, np.random.default_rng(0)
    table = np.ones(scheme.size, dtype=np.int64)
    states = scheme.salts[:1]
    for length in range(40):  # each level lets about 1,000 prefixes through
        end = scheme.counters_for(length + 1)
        level = table[scheme.counters_for(length) if length else end - SYMBOLS : end]
        level &= rng.random(len(level)) < (1000 / SYMBOLS / len(states)) ** (1 / 3)
        out = np.empty((3, SYMBOLS * len(states)), dtype=np.int64)
        count = heavy_search._grow(level, not length, scheme.width, 1, states, out)
        assert 0 < count < heavy_search.frontier_limit(scheme.width)
        states = out[0, :count].view(np.uint64)
    with pytest.raises(bs.CapacityExceededError):
        forged(template, table, 1).heavy_hitters()


def test_a_forged_epsilon_too_small_to_divide_by():
    assert forged(bs.HeavyChangeSketch(), epsilon=5e-324).heavy_changes() == []
