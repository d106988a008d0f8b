"""A converted sketch has the bytes of one built that way, or the conversion is refused."""

import dataclasses
import itertools
import random
from functools import partial

import numpy as np
import pytest

from beam_sketches import (
    ActiveKeySketch,
    CounterOverflowError,
    DistinctSketch,
    ExpanderSketch,
    ForAllHeavyHitterSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    IncompatibleSketchError,
    QuantileSketch,
    RandomSubsetSums,
    RelativeQuantileSketch,
    SparseSketch,
    TableSketch,
    from_bytes,
)
from beam_sketches.core.counters import Counters
from beam_sketches.core.linear import conversion_obstacle
from tests.sketches.cases import (
    a_float,
    a_priced_time,
    a_row,
    a_short,
    a_str,
    a_tuple,
    an_int,
    every_case,
)


def a_byte(rng):
    return rng.randrange(-128, 128)


def reshaped(sketch, **shape):
    """As another release might have sized it."""
    return sketch._of(Counters(dataclasses.replace(sketch._scheme, **shape)))


sparse = partial(SparseSketch, 50, key_type=str)
triples = partial(SparseSketch, 50, key_type=(str, int, bytes))
heavy = partial(HeavyHitterSketch, key_type=str)
changes = partial(HeavyChangeSketch, key_type=str)
for_all = partial(ForAllHeavyHitterSketch, universe_bits=16)
expander = partial(ExpanderSketch, universe_bits=15)
subsets = partial(RandomSubsetSums, universe_bits=16)
relative = RelativeQuantileSketch

ALLOWED = [
    (sparse(), sparse(max_key_bytes=4096), a_str),
    (triples(max_key_bytes=70), triples(max_key_bytes=90), a_tuple),
    (SparseSketch(1000), SparseSketch(1001, key_type=np.int64), an_int),
    (reshaped(sparse(), rows=6, width=60), reshaped(sparse(), rows=4, width=20), a_str),
    (
        SparseSketch(key_type="(decimal,datetime|None)"),
        SparseSketch(key_type="(decimal,datetime|None)", max_key_bytes=99),
        a_priced_time,
    ),
    (TableSketch("id"), TableSketch("id", max_key_bytes=2000), a_row),
    (DistinctSketch(key_type=str), DistinctSketch(key_type=str, max_key_bytes=99), a_str),
    (reshaped(DistinctSketch(), buckets=80), DistinctSketch(0.9), an_int),
    (DistinctSketch(0.07, compact=True), DistinctSketch(0.3, compact=True), an_int),
    (
        ActiveKeySketch(300, sample_size=200, key_type=str),
        ActiveKeySketch(7, sample_size=33, key_type=str, max_key_bytes=99),
        a_str,
    ),
    (heavy(0.01), heavy(0.05), a_str),
    (heavy(0.01), heavy(0.01, max_key_bytes=128), a_str),
    (heavy(0.01), heavy(0.02, max_key_bytes=256, failure_probability=0.01), a_str),
    (HeavyHitterSketch(0.01), HeavyHitterSketch(0.02), an_int),
    (changes(10, 0.1), changes(10, 0.2, max_key_bytes=200), a_str),
    (reshaped(changes(3), trees=3, width=512), changes(3), a_str),
    (for_all(0.125), for_all(0.125, estimates=False), a_short),
    (for_all(0.1), for_all(0.1, failure_probability=0.1), a_short),
    (for_all(0.14, failure_probability=1e-12), for_all(0.14), a_short),
    (expander(4), expander(4, modulus=65537), a_short),
    (expander(4, guarantee="explicit"), expander(4, guarantee="explicit", modulus=2), a_short),
    (expander(8, failure_probability=1e-12), expander(8, failure_probability=0.1), a_short),
    (QuantileSketch(0.001), QuantileSketch(0.05), a_float),
    (QuantileSketch(0.01), QuantileSketch(0.0099, value_type=np.float64), a_float),
    (QuantileSketch(failure_probability=1e-9), QuantileSketch(), a_float),
    (QuantileSketch(value_type=np.int8), QuantileSketch(0.005), a_byte),
    (subsets(0.001), subsets(0.4), a_short),
    (subsets(0.4), subsets(0.401), a_short),
    (relative(0.01), relative(0.015), a_float),
    (relative(value_type=int), relative(), an_int),
    (relative(value_type=np.int8), relative(0.2, value_type=int), a_byte),
]

REFUSED = [
    (sparse(), sparse(max_key_bytes=32), "max_key_bytes of 32"),
    (SparseSketch(100), SparseSketch(1000), r"not a multiple.*recover\(\)"),
    (SparseSketch(key_type=np.int32), SparseSketch(), "holds int32"),
    (SparseSketch(), SparseSketch(key_type=int | None), "holds int"),
    (TableSketch("id"), TableSketch("id", ignore="name"), "ignore"),
    (DistinctSketch(0.05), DistinctSketch(0.1), "not a multiple"),
    (ActiveKeySketch(100), ActiveKeySketch(9000), r"not a multiple.*recover\(\)"),
    (ActiveKeySketch(), ActiveKeySketch(failure_probability=0.1), "check_bits"),
    (heavy(0.01), heavy(0.03), "800 buckets.*267"),
    (heavy(0.01), heavy(0.01, max_key_bytes=1024), "11 rows of whole keys.*12"),
    (changes(1000), changes(10), "root_bits"),
    (for_all(0.125, estimates=False), for_all(0.125), "a code"),
    (expander(4, modulus=3), expander(4), "modulo 3"),
    (expander(4), expander(4, universe_bits=14), "universe_bits"),
    (QuantileSketch(0.05), QuantileSketch(0.01), "128 buckets.*512"),
    (QuantileSketch(value_type=int), QuantileSketch(), "holds int"),
    (QuantileSketch(value_type=np.int8), QuantileSketch(value_type=np.uint8), "holds int8"),
    (subsets(0.2), subsets(0.4), "width_bits|means"),
    (relative(0.01), relative(0.05), "rounding twice"),
    (relative(), relative(value_type=int), "holds float"),
    (relative(value_type=int), relative(value_type=np.float32), "holds int"),
    (QuantileSketch(), relative(), "same kind"),
    (QuantileSketch(), 0.05, "same kind"),
]


def pair_of(template, other, item, count):
    rng = random.Random(count)
    items = [item(rng) for _ in range(count)]
    weights = rng.choices([1, 2, -1, 2**40, -(2**41)], k=count)
    old, new = template.empty_like(), other.empty_like()
    old.update_many(items, weights)
    new.update_many(items, weights)
    return old, new


@pytest.mark.parametrize(("template", "other", "item"), ALLOWED)
def test_the_result_is_the_sketch_built_that_way(template, other, item):
    for count in (0, 3, 1500):
        old, new = pair_of(template, other, item, count)
        before = old.to_bytes()
        for source in (old, from_bytes(before)):
            result = source.converted_to(new)
            assert result.to_bytes() == new.to_bytes()
            assert (result + new).to_bytes() == (new + new).to_bytes()
        assert old.to_bytes() == before


@pytest.mark.parametrize(("old", "template", "reason"), REFUSED)
def test_a_refusal_says_why_even_of_a_sketch_with_no_table_yet(old, template, reason):
    with pytest.raises(IncompatibleSketchError, match=reason):
        old.converted_to(template)


@every_case
def test_every_kind_converts_to_itself_but_not_to_another_seed(case):
    sketch = case.filled(400)
    same = from_bytes(sketch.to_bytes()).converted_to(case.make())
    assert same == sketch
    with pytest.raises(IncompatibleSketchError, match="seed"):
        sketch.converted_to(case.make(seed=1))


SWEEPS = {
    "sparse": lambda: [SparseSketch(n) for n in (1, 2, 3, 5, 8, 13, 40, 100, 200)],
    "for-all": lambda: [
        ForAllHeavyHitterSketch(1 / k, universe_bits=bits, failure_probability=p, estimates=e)
        for k, bits, p, e in itertools.product((2, 3, 4, 6), (15, 16), (1e-9, 0.1), (True, False))
    ],
    "expander": lambda: [
        ExpanderSketch(k, universe_bits=bits, failure_probability=p, guarantee=g)
        for k, bits, p, g in itertools.product(
            (1, 2, 3, 6), (15, 16), (1e-12, 0.5), ("for-all", "explicit")
        )
    ],
    "subset-sums": lambda: [
        RandomSubsetSums(e, universe_bits=bits, failure_probability=p)
        for e, bits, p in itertools.product((0.001, 0.1, 0.4, 0.5), (15, 16), (1e-3, 0.3))
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SWEEPS)
def test_whatever_is_allowed_among_many_shapes_is_right(kind):
    sketches = [pair_of(x, x, a_short, 200)[0] for x in SWEEPS[kind]()]
    stored = [from_bytes(sketch.to_bytes()) for sketch in sketches]
    pairs = [x for x in itertools.permutations(stored, 2) if not conversion_obstacle(*x)]
    assert pairs
    for old, new in pairs:
        assert old.converted_to(new) == new, (old, new)


def test_no_conversion_could_give_a_coarser_relative_sketch():
    def sketch(error, value):
        result = relative(error)
        result.update(value)
        return result

    below, above = 1031.9, 1032.1  # a step at 8 bits, and the edge between two at 7
    assert sketch(2**-8, below) == sketch(2**-8, above)
    assert sketch(2**-7, below) != sketch(2**-7, above)


def test_counters_that_would_wrap_when_folded_are_refused():
    def filled(template, keys):
        template.update_many(keys, [2**62, -(2**62), 2**62, -(2**62)])
        return from_bytes(template.to_bytes())

    outcomes = set()
    for start in range(40):
        keys = range(start, start + 4)
        old = filled(reshaped(SparseSketch(), rows=1, width=2**16), keys)
        template = reshaped(SparseSketch(), rows=1, width=2)
        try:
            expected = filled(template.copy(), keys)
        except CounterOverflowError:
            with pytest.raises(CounterOverflowError):
                old.converted_to(template)
            outcomes.add("refused")
        else:
            assert old.converted_to(template) == expected
            outcomes.add("converted")
    assert len(outcomes) == 2


def test_a_mismatched_merge_mentions_conversion_only_where_it_would_work():
    fine, coarse = QuantileSketch(0.01), QuantileSketch(0.05)
    with pytest.raises(IncompatibleSketchError, match=r"epsilon.*first\.converted_to\(second\)"):
        fine + coarse
    with pytest.raises(IncompatibleSketchError, match=r"epsilon.*second\.converted_to\(first\)"):
        coarse + fine
    with pytest.raises(IncompatibleSketchError, match="empty_like") as caught:
        relative(0.01) + relative(0.05)
    assert "converted_to" not in str(caught.value)
