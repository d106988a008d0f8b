"""Pooling designs: tests and decoding time, beside the counting bound and the naive decoder."""

import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from statistics import mean

import numpy as np

from beam_sketches import InvalidParameterError
from beam_sketches import grouptesting as gt
from benchmarks.tables import table
from benchmarks.timing import medians, seconds

Factory = Callable[..., gt.Design]

SIZES = ((12, 4), (16, 16), (20, 16), (32, 4), (32, 16), (64, 16), (32, 100), (32, 1000))
NAIVE_BITS = (12, 16, 20, 24)
WRONG_TESTS = ((10, 0), (1000, 0), (0, 10), (10, 10))
CONSTRUCTIONS: tuple[Factory, ...] = (
    gt.for_each,
    gt.square_root,
    gt.list_disjunct,
    gt.disjunct,
    gt.kautz_singleton,
    gt.explicit_disjunct,
    gt.porat_rothschild,
    gt.bitmasked_disjunct,
)
MOST_TESTS_TIMED = 10**7


def _items(design: gt.Design) -> list[int]:
    generator = random.Random(0)
    items: set[int] = set()
    while len(items) < design.k:
        items.add(generator.randrange(design.n))
    return sorted(items)


def _decoding(design: gt.Design) -> float:
    items = _items(design)
    outcomes = design.encode(items)
    answer = design.decode(outcomes)
    assert set(items) <= set(answer)
    assert len(answer) <= design.k + design.guarantee.extra_items
    return medians(partial(design.decode, outcomes), rounds=1)[0]


def _milliseconds(time: float) -> str:
    return f"{time * 1e3:,.{1 if time < 0.01 else 0}f} ms"


def _cell(factory: Factory, bits: int, k: int) -> str:
    try:
        design = factory(2**bits, k)
    except InvalidParameterError:
        return "refused"
    if design.num_tests > MOST_TESTS_TIMED:
        return f"{design.num_tests:,}"
    return f"{design.num_tests:,} in {_milliseconds(_decoding(design))}"


def _by_size(title: str, factories: dict[str, Factory]) -> None:
    bounds = [f"{math.log2(math.comb(2**bits, k)):,.0f}" for bits, k in SIZES]
    rows = (
        [name, *(_cell(factory, *size) for size in SIZES)] for name, factory in factories.items()
    )
    header = [title, *(f"n = 2^{bits}, k = {k:,}" for bits, k in SIZES)]
    table(header, chain([["log2 C(n, k)", *bounds]], rows))


def _against_naive(bits: int) -> list[str]:
    design = gt.design(2**bits, 16)
    fast, outcomes = _decoding(design), design.encode(_items(design))
    naive = seconds(partial(design.decode_naively, outcomes))
    return [f"2^{bits}", f"{design.num_tests:,}", _milliseconds(fast), _milliseconds(naive)]


def _false_negatives(bits: int, count: int) -> list[str]:
    """What they add to a for-all design, and the slowest decoding when they are all aimed."""
    request = partial(gt.design, 2**bits, 16, guarantee="for-all")
    design, plain = request(false_negatives=count), request().num_tests
    tree, items = gt.error_correcting(2**bits, 16, false_negatives=count), _items(design)
    clean, own, times = design.encode(items), design.pools(items[0]), []
    for erased in own[:count], own[:: len(own) // count][:count], np.flatnonzero(clean)[:count]:
        outcomes = clean.copy()
        outcomes[erased] = False
        assert design.decode(outcomes) == items
        times.append(seconds(partial(design.decode, outcomes)))
    sizes = (
        f"{each.num_tests:,} ({(each.num_tests - plain) / (16 * count):.2f})"
        for each in (design, tree)
    )
    return [f"2^{bits}", f"{count:,}", *sizes, _milliseconds(max(times))]


def _search_cost(search: Callable[..., list[int]], seed: int) -> tuple[int, int]:
    """The stages and the tests that find 16 items among 2**32."""
    items, stages = sorted(random.Random(seed).sample(range(2**32), 16)), []

    def test(pools: list[gt.Pool]) -> list[bool]:
        stages.append(len(pools))
        return [any(item in pool for item in items) for pool in pools]

    if search(test, 2**32, 16, batched=True, seed=seed) != items:
        raise AssertionError("the search is wrong")
    return len(stages), sum(stages)


def _other_ways() -> Iterator[list[str]]:
    for search in (gt.two_stage_search, gt.adaptive_search):
        stages, tests = zip(*(_search_cost(search, seed) for seed in range(10)), strict=True)
        yield [f"{search.__name__}, mean of 10", f"{mean(stages):.0f}", f"{mean(tests):,.0f}"]


def run() -> None:
    requests: dict[str, Factory] = {
        "for-each": gt.design,
        "for-each, exact=False": partial(gt.design, exact=False),
        "for-all, exact=False": partial(gt.design, guarantee="for-all", exact=False),
        "for-all": partial(gt.design, guarantee="for-all"),
        "explicit": partial(gt.design, guarantee="explicit"),
    }
    _by_size("design(): tests, and time to decode", requests)
    tree = {"porat_rothschild, tree=True": partial(gt.porat_rothschild, tree=True)}
    _by_size("Construction", {factory.__name__: factory for factory in CONSTRUCTIONS} | tree)
    table(
        ["n, for-each, k = 16", "Tests", "decode", "decode_naively"],
        map(_against_naive, NAIVE_BITS),
    )
    table(
        ["False positives, negatives; n = 2^32, k = 16", *requests],
        (
            [f"{up:,}, {down:,}"]
            + [
                _cell(partial(request, false_positives=up, false_negatives=down), 32, 16)
                for request in requests.values()
            ]
            for up, down in WRONG_TESTS
        ),
    )
    header = ["n, for-all, k = 16", "False negatives, e", "design: tests (added, over k·e)"]
    table(
        [*header, "error_correcting: the same", "design: decoding aimed errors"],
        (_false_negatives(bits, count) for bits in (32, 64) for count in (100, 1000)),
    )
    table(["n = 2^32, k = 16", "Stages", "Tests"], _other_ways())
