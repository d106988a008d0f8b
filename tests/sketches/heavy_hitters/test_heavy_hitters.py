"""What HeavyHitterSketch promises."""

import ipaddress
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from beam_sketches import (
    CapacityExceededError,
    EmptySketchError,
    HeavyHitterSketch,
    InvalidParameterError,
    InvalidUpdateError,
    NegativeWeightWarning,
    from_bytes,
)
from beam_sketches.core.wire import packing
from beam_sketches.sketches.heavy_hitters import search as heavy_search
from beam_sketches.sketches.heavy_hitters.scheme import frontier_limit
from tests.core.wire.test_frame import framed, head_and_body
from tests.sketches.cases import CASES
from tests.sketches.margins import allowed_failures

STREAMS = {
    "zipf": {f"word{i}": 100_000 // i for i in range(1, 3000)},
    "99 equal": {f"{i * 7919:x}/page": 1000 for i in range(99)} | {"rest": 1000},
    "just under half": {f"a{i}": 499 for i in range(180)} | {"b": 1000, "c": 9180},
    "one in a crowd": {f"user{i}": 1 for i in range(4950)} | {"user": 50},
    "nested": {"x" * i: 20 if i % 2 else 3 for i in range(65)},
}


def filled(truth, threshold=0.01, **options):
    sketch = HeavyHitterSketch(threshold, **{"key_type": str} | options)
    sketch.update_many(truth.keys(), truth.values())
    return sketch


@pytest.mark.parametrize("seeds", [20, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", STREAMS)
def test_every_heavy_key_and_no_light_one_with_bounds(name, seeds):
    truth, failures = Counter(STREAMS[name]), 0
    cut = truth.total() / 100
    for seed in range(seeds):
        found = filled(truth, seed=seed).heavy_hitters()
        assert {key for key, weight in truth.items() if weight >= cut} <= {x.key for x in found}
        assert all(x.lower <= x.estimate <= x.upper >= truth[x.key] for x in found)
        assert [x.estimate for x in found] == sorted((x.estimate for x in found), reverse=True)
        failures += any(truth[x.key] < max(cut / 2, x.lower) for x in found)
    assert failures <= allowed_failures(seeds, 1e-3)


@pytest.mark.parametrize("name", STREAMS)
def test_estimates_are_within_half_the_threshold(name):
    truth = Counter(STREAMS[name])
    keys = [*list(truth)[:60], "absent", "z" * 64]
    for seed in range(3):
        sketch = filled(truth, seed=seed)
        assert max(abs(sketch.estimate(key) - truth[key]) for key in keys) <= truth.total() / 200


@pytest.mark.parametrize(
    "case", [case for case in CASES if type(case.make()) is HeavyHitterSketch], ids=lambda c: c.name
)
def test_deletes_uncover_the_keys_that_stay(case):
    staying, passing = case.items(4), case.items(3000, seed=1)
    sketch = case.sketch(staying + passing)
    sketch.heavy_hitters()
    sketch.update_many(passing, [-1] * 3000)
    assert {x.key: x.estimate for x in sketch.heavy_hitters()} == Counter(staying)


def test_a_thousand_equally_heavy_keys():
    keys = np.random.default_rng(0).integers(2**63, size=999).tolist()
    for seed in range(3):
        sketch = filled(dict.fromkeys(keys, 5), 0.001, key_type=int, seed=seed)
        assert sorted(x.key for x in sketch.heavy_hitters()) == sorted(keys)


def test_a_key_exactly_at_the_threshold_is_reported():
    assert [x.key for x in filled({"a": 7, "b": 93}, 0.07).heavy_hitters()] == ["b", "a"]


def test_an_empty_sketch():
    for sketch in (filled({}), filled({"a": 1}) - filled({"a": 1})):
        assert (sketch.heavy_hitters(), sketch.heavy_prefixes(), sketch.estimate("a")) == (
            [],
            [],
            0,
        )
    with pytest.raises(InvalidUpdateError, match="key_type"):
        filled({}).estimate(1)


def test_deletes_with_no_insert():
    for truth in ({"a": -1}, {"a": 1, "b": -1}):
        with pytest.raises(EmptySketchError):
            filled(truth).heavy_hitters()
    for lost in (-30, -1):
        sketch = filled({"a": 1000, "b": lost})
        assert sketch._shows_negative_weight()
        with pytest.warns(NegativeWeightWarning, match="no insert") as caught:
            assert [x.key for x in sketch.heavy_hitters() + sketch.top(1)] == ["a", "a"]
        assert [(x.filename, isinstance(x.message, RuntimeWarning)) for x in caught] == [
            (__file__, True)
        ] * 2
    assert not filled({"a": 1000})._shows_negative_weight()


def test_estimates_on_a_difference_are_signed():
    yesterday = STREAMS["zipf"]
    today = yesterday | {"word1": 60_000, "word2": 90_000} | {f"new{i}": 9 for i in range(2000)}
    change = {key: today[key] - yesterday.get(key, 0) for key in today}
    error, misses = 0.01 * sum(map(abs, change.values())), 0
    keys = ["word1", "word2", "word3", "new1", "new2"]
    for seed in range(20):
        moved = filled(today, seed=seed) - filled(yesterday, seed=seed)
        misses += sum(abs(moved.estimate(key) - change[key]) > error for key in keys)
        assert (-moved).estimate("word1") == -moved.estimate("word1")
    assert misses <= allowed_failures(20 * len(keys), 0.01)


@pytest.mark.parametrize("name", STREAMS)
def test_top_names_real_keys_and_misses_none_that_is_heavy(name):
    truth, failures = Counter(STREAMS[name]), 0
    for seed in range(10):
        sketch = filled(truth, seed=seed)
        found = sketch.top(1000)
        assert set(sketch.heavy_hitters()) <= set(found)
        assert sketch.top(3) == found[:3]
        assert all(x.upper >= truth[x.key] for x in found)
        failures += any(x.key not in truth or x.lower > truth[x.key] for x in found)
    assert failures <= allowed_failures(10, 1e-3)


def test_top_goes_below_the_threshold():
    sketch = filled(STREAMS["zipf"])
    assert len(sketch.heavy_hitters()) < 20
    assert {x.key for x in sketch.top(20)} <= {f"word{i}" for i in range(1, 25)}
    assert len(sketch.top(20)) == 20
    assert filled({"a": 10**6, "b": 2, "c": 1}).top(5)[1:] == [("b", 2, 2, 2), ("c", 1, 1, 1)]
    assert filled({}).top(5) == sketch.top(0) == []
    with pytest.raises(InvalidParameterError, match="n must"):
        sketch.top(-1)


@pytest.mark.parametrize("pages", [1, 50])
def test_equally_heavy_prefixes_raise_few_ghosts(pages):
    listed = ghosts = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        folders = [f"https://{rng.bytes(6).hex()}.example/items/" for _ in range(100)]
        truth = {f"{folder}{page}": 10 for folder in folders for page in range(pages)}
        found = {x.prefix for x in filled(truth, seed=seed).heavy_prefixes()}
        assert {folder[:end] for folder in folders for end in range(1, len(folder) + 1)} <= found
        listed += len(found)
        ghosts += len(found - {key[:end] for key in truth for end in range(len(key) + 1)})
    assert ghosts < listed / 100


def query_peak(sketch):
    sketch.heavy_hitters()  # compiles
    tracemalloc.start()
    found = sketch.heavy_hitters()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found, peak + sketch.nbytes


@pytest.mark.parametrize(("count", "weight"), [(5000, 1), (30_000, 1), (30_000, 500)])
def test_one_long_key_costs_a_query_little_memory(count, weight):
    short, long = {f"https://shop.example/{i}": 1 for i in range(count)}, "x" * 2048
    options = {"threshold": 0.001, "max_key_bytes": 4096}
    found, peak = query_peak(filled(short | {long: weight}, **options))
    assert [x.key for x in found] == [long] * (weight > 1)
    assert peak < 2 * query_peak(filled(short, **options))[1]


def test_a_list_of_updates_a_stored_sketch_and_a_table_agree():
    truth = {"k" * length: length for length in (0, 1, 15, 16, 17, 31, 33, 64)} | {"ka": 9}
    listed, dense = filled(truth), filled(truth | STREAMS["zipf"]) - filled(STREAMS["zipf"])
    loaded = from_bytes(listed.to_bytes())
    for other in (dense, loaded, loaded + listed - loaded):
        assert other.top(20) == listed.top(20)
        assert other.heavy_prefixes() == listed.heavy_prefixes()
    assert {x.key: x.estimate for x in listed.top(20)} == {k: w for k, w in truth.items() if w}


def test_heavy_prefixes_against_exact_sums():
    truth = {
        f"/{top}/{i}": 1 for top, n in [("api", 3000), ("é", 600), ("x", 20)] for i in range(n)
    }
    exact = Counter(key[:end] for key in truth for end in range(1, len(key) + 1))
    cut = 0.05 * len(truth)
    for seed in range(10):
        found = filled(truth, 0.05, seed=seed).heavy_prefixes()
        assert {p for p, weight in exact.items() if weight >= cut} <= {x.prefix for x in found}
        assert all(x.bits == 8 * len(x.prefix.encode()) for x in found)
        assert all(x.lower <= x.estimate <= x.upper >= exact[x.prefix] for x in found)
        assert sum(exact[x.prefix] < cut / 2 for x in found) <= len(found) // 10


def test_a_heavy_network_of_light_addresses():
    network = int(ipaddress.ip_address("10.20.0.0"))
    rng, sketch = np.random.default_rng(0), HeavyHitterSketch(0.05, key_type=np.uint32)
    sketch.update_many(rng.integers(2**32, size=8000))
    sketch.update_many(network + rng.integers(2**16, size=2000))
    assert sketch.heavy_hitters() == []
    assert {(x.prefix, x.bits) for x in sketch.heavy_prefixes()} == {(10 << 24, 8), (network, 16)}


def test_the_prefixes_of_a_tuple_are_its_leading_fields():
    sketch = filled({("JFK", i << 56): 1 for i in range(100)}, 0.1, key_type=(str, int))
    assert [(x.prefix, x.upper) for x in sketch.heavy_prefixes()] == [(("JFK",), 100)]


@pytest.mark.parametrize("density", [0.1, 0.15, 0.17, 0.5, 1])
def test_work_is_bounded_on_arbitrary_counters(density, monkeypatch):
    """Near a density of 256 ** (-1/3) the walk neither dies out nor explodes."""
    template = HeavyHitterSketch(key_type=bytes)
    scheme, (head, _) = template._scheme, head_and_body(template.to_bytes())
    table = (np.random.default_rng(0).random(scheme.size) < density).astype(np.int64)
    sketch = from_bytes(framed(head, [0, 1, *packing.pack(table)]))
    expanded, grow = [], heavy_search._grow
    monkeypatch.setattr(heavy_search, "_grow", lambda *a: expanded.append(len(a[4])) or grow(*a))
    if density > 0.16:
        with pytest.raises(CapacityExceededError):
            sketch.heavy_hitters()
    else:
        assert sketch.heavy_hitters() == []
    assert 0 < len(expanded) <= 64
    assert max(expanded) <= frontier_limit(scheme.width)
