"""Pooling designs: tests and decoding time, beside the counting bound and the naive decoder."""

import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from statistics import mean

from beam_sketches import InvalidParameterError
from beam_sketches import grouptesting as gt
from beam_sketches.grouptesting.guarantee import STRONGEST_FIRST
from benchmarks.tables import marked, table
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


def _targets() -> Iterator[list[str]]:
    for kind in STRONGEST_FIRST:
        time = _decoding(gt.design(2**32, 16, guarantee=kind))
        yield [f"Decoding {kind}, k = 16", "1,000 ms", marked(_milliseconds(time), time < 1)]
    tests, most = gt.design(2**32, 1000).num_tests, 8 * 1000 * 32
    yield ["Tests for-each, k = 1,000", f"{most:,}", marked(f"{tests:,}", tests <= most)]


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
    grouped = gt.error_correcting(2**32, 16, false_negatives=10, group_size=8)
    yield ["error_correcting(false_negatives=10, group_size=8)", "1", f"{grouped.num_tests:,}"]


def run() -> None:
    table(["n = 2^32", "At most", "Measured"], _targets())
    requests: dict[str, Factory] = {
        "for-each": gt.design,
        "for-each, exact=False": partial(gt.design, exact=False),
        "for-all, exact=False": partial(gt.design, guarantee="for-all", exact=False),
        "for-all": partial(gt.design, guarantee="for-all"),
        "explicit": partial(gt.design, guarantee="explicit"),
    }
    _by_size("design(): tests, and time to decode", requests)
    _by_size("Construction", {factory.__name__: factory for factory in CONSTRUCTIONS})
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
    table(["n = 2^32, k = 16", "Stages", "Tests"], _other_ways())
