"""What threads may do at once gives the same results as one thread."""

import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from beam_sketches import SketchError, SparseSketch
from beam_sketches.core.counters import Counters
from tests.sketches.cases import DENSE, TINY, every_case

THREADS = 4
PATIENCE = 60
QUERIES = {
    "recover": (),
    "heavy_hitters": (),
    "heavy_changes": (),
    "positives": (),
    "differences": (),
    "quantiles": ([0.1, 0.5, 0.9],),
}


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def at_once(work):
    """The results of work(0), work(1), ..., each in its own thread."""
    barrier = threading.Barrier(THREADS)

    def started(index):
        barrier.wait(PATIENCE)
        return work(index)

    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(started, range(THREADS)))


def update_singly(sketch, items, weights):
    for item, weight in zip(items, weights, strict=True):
        sketch.update(item, weight)
    return sketch


def answer(sketch):
    name = next((name for name in QUERIES if hasattr(sketch, name)), "estimate")
    try:
        return getattr(sketch, name)(*QUERIES.get(name, ()))
    except SketchError as error:
        return str(error)


def readings(sketch):
    copies = sketch.copy(), sketch.empty_like().merge(sketch), pickle.loads(pickle.dumps(sketch))
    return answer(sketch), sketch.total_weight, [x.to_bytes() for x in (sketch, *copies)]


@every_case
@pytest.mark.parametrize("count", [TINY, 1000])
def test_threads_read_one_sketch_whose_updates_are_still_waiting(case, count):
    items = case.items(TINY) * (count // TINY)
    weights = [1 + i % 2 for i in range(len(items))]
    shared = update_singly(case.make(), items, weights)
    assert at_once(lambda _: readings(shared)) == THREADS * [readings(case.sketch(items, weights))]


@every_case
def test_threads_fill_sketches_made_from_one_template(case):
    template, shares = case.make(), [case.updates(DENSE // THREADS, i) for i in range(THREADS)]

    def fill(index):
        sketch = update_singly(template.empty_like(), *shares[index])
        sketch.update_many(*shares[index])
        return sketch

    assert at_once(fill) == [case.sketch(2 * items, 2 * weights) for items, weights in shares]
    assert template == case.make()


def test_threads_change_and_read_one_sketch_under_a_lock():
    shared, lock, keys = SparseSketch(100), threading.Lock(), range(100)

    def change(index):
        for _ in range(100):
            with lock:
                update_singly(shared, keys, [1 + index] * len(keys))
            with lock:
                assert len(set(shared.recover().values())) == 1

    at_once(change)
    assert shared.recover() == dict.fromkeys(keys, 100 * sum(range(1, THREADS + 1)))


def test_separate_sketches_do_not_wait_for_each_other(monkeypatch):
    all_inside, add_batch = threading.Barrier(THREADS), Counters.add_batch

    def meet_and_add(*arguments, **options):
        all_inside.wait(PATIENCE)
        add_batch(*arguments, **options)

    monkeypatch.setattr(Counters, "add_batch", meet_and_add)
    results = at_once(lambda key: update_singly(SparseSketch(1), [key], [1]).recover())
    assert results == [{key: 1} for key in range(THREADS)]
