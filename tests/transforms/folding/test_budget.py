"""The fold's memory: of its buffer, of its partials, and of all the threads in a process."""

import gc
import pickle
import tracemalloc
from functools import partial

from beam_sketches import SparseSketch
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.folding.budget import Budget
from beam_sketches.transforms.folding.elements import InputFormat
from beam_sketches.transforms.folding.fold import Fold, Plan
from beam_sketches.transforms.folding.holding import Updates
from beam_sketches.transforms.folding.slots import Always

BUDGET = 1 << 20


def copies(count, **form):
    """As a runner makes them for its threads."""
    template = SparseSketch()
    plan = Plan(
        format=InputFormat(keyed=True, **form),
        slots=Always(),
        holding=partial(Updates, template),
        budget=Budget(BUDGET),
        failures=Failures(False),
        template=template,
    )
    folds = [pickle.loads(pickle.dumps(Fold(plan))) for _ in range(count)]
    for fold in folds:
        fold.start_bundle()
    return folds


def outputs(fold, elements):
    return sum(1 for element in elements for _ in fold.process(element) or ())


def most_held(folds, element, count):
    """The most memory in use between two elements."""
    outputs(copies(1)[0], ((i, i) for i in range(9000)))  # loads the kernels
    tracemalloc.start()
    try:
        most = 0
        for i in range(count):
            outputs(folds[i % len(folds)], [element(i)])
            most = max(most, tracemalloc.get_traced_memory()[0])
        return most
    finally:
        tracemalloc.stop()


def test_the_threads_of_a_process_share_the_budget():
    assert most_held(copies(12), lambda i: (f"key {i}", i), 40_000) < 1.5 * BUDGET


def test_large_rows_do_not_pile_up_in_the_buffer():
    folds = copies(1, value="id", group_by="id")
    assert (
        most_held(folds, lambda i: {"id": i % 3, "text": "x" * (100_000 + i)}, 300) < 1.5 * BUDGET
    )


def test_a_failed_bundle_gives_its_share_back():
    failed, alive = copies(2)
    assert outputs(failed, ((i, i) for i in range(2500))) == 0
    del failed
    gc.collect()
    assert outputs(alive, ((i, i) for i in range(2500))) == 0
    assert outputs(alive, ((i, i) for i in range(2500, 9000))) > 0
