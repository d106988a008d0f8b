"""The laws of a linear sketch, on every case."""

import copy
import pickle
import random
from itertools import product

import pytest

import beam_sketches
from beam_sketches import IncompatibleSketchError, InvalidUpdateError, LinearSketch, from_bytes
from tests.sketches.cases import CASES, DENSE, TINY, every_case

every_size = pytest.mark.parametrize("size", [0, TINY, DENSE])

ROUND_TRIPS = [
    lambda sketch: from_bytes(sketch.to_bytes()),
    lambda sketch: pickle.loads(pickle.dumps(sketch)),
    lambda sketch: sketch.copy(),
    copy.copy,
    copy.deepcopy,
]


def assert_same(a, b):
    assert a == b
    assert a.to_bytes() == b.to_bytes()


def states(case, seed):
    """A sketch in each form that its counters can take."""
    tiny, waiting = case.filled(TINY, seed), case.make()
    for item, weight in zip(*case.updates(TINY, seed + 100), strict=True):
        waiting.update(item, weight)
    return [case.make(), tiny, waiting, from_bytes(tiny.to_bytes()), case.filled(DENSE, seed)]


def test_every_exported_sketch_has_a_case():
    exported = (getattr(beam_sketches, name) for name in beam_sketches.__all__)
    classes = {x for x in exported if isinstance(x, type) and issubclass(x, LinearSketch)}
    assert classes - {LinearSketch} <= {type(case.make()) for case in CASES}


@every_case
def test_a_growing_list_becomes_the_table_of_its_updates(case):
    sketch, expected = case.filled(TINY), case.filled(TINY)
    assert sketch._settled().table is None
    for seed in range(3):
        if sketch._settled().table is None:
            sketch.update_many(*case.updates(DENSE << seed, seed))
            expected += case.filled(DENSE << seed, seed)
    assert sketch._settled().table is not None
    assert_same(sketch, expected)


@every_case
def test_addition_commutes_and_subtraction_undoes_it(case):
    for a, b in product(states(case, 1), states(case, 2)):
        total = a + b
        assert_same(total, b + a)
        assert_same(total - b, a)
        assert a - b == a + -b
        assert total.total_weight == case.total([a.total_weight, b.total_weight])


@every_case
def test_addition_is_associative(case):
    groups = [[case.filled(size, seed) for size in (TINY, DENSE)] for seed in range(3)]
    for a, b, c in product(*groups):
        assert_same((a + b) + c, a + (b + c))


@every_case
def test_inverse_and_identity(case):
    empty = case.make()
    for a in states(case, 1):
        assert_same(a - a, empty)
        assert_same(-a + a, empty)
        assert_same(a + a.empty_like(), a)


@every_case
def test_a_sketch_can_be_its_own_operand(case):
    for a in states(case, 1):
        twice = a + a.copy()
        a += a
        assert_same(a, twice)
        a -= a
        assert_same(a, case.make())


@every_case
def test_only_the_left_operand_of_an_in_place_operation_changes(case):
    for a, b in product(states(case, 1), states(case, 2)):
        left, right = a.to_bytes(), b.to_bytes()
        merged = a.copy()
        assert merged.merge(b) is merged
        for result in (merged, a + b, a - b, -b, sum([b])):
            result.update_many(case.items(2))
        assert (a.to_bytes(), b.to_bytes()) == (left, right)


@every_case
@every_size
def test_deleting_everything_leaves_a_new_sketch(case, size):
    items, weights = case.updates(size)
    sketch = case.sketch(items, weights)
    sketch.update_many(items[::-1], [-w for w in weights[::-1]])
    assert_same(sketch, case.make())


@every_case
@every_size
def test_sharding_and_merge_order_do_not_matter(case, size):
    items, weights = case.updates(size)
    rng = random.Random(size)
    for count in (2, 7, 30):
        cuts = [0, 0, *sorted(rng.choices(range(size + 1), k=count)), size]
        spans = map(slice, cuts, cuts[1:])
        shards = [case.sketch(items[span], weights[span]) for span in spans]
        while len(shards) > 1:
            rng.shuffle(shards)
            shards.append(shards.pop().merge(rng.choice(ROUND_TRIPS)(shards.pop())))
        assert_same(shards[0], case.sketch(items, weights))


@every_case
def test_single_updates_equal_a_batch(case):
    items, weights = case.updates(7000)
    sketch = case.make()
    for item, weight in zip(items, weights, strict=True):
        sketch.update(item, weight)
    assert_same(sketch, case.sketch(items, weights))
    assert sketch.total_weight == case.total(weights)


@every_case
def test_a_weight_equals_repetition(case):
    assert_same(case.sketch(case.items(1), [11]), case.sketch(case.items(1) * 11))


@every_case
def test_other_data_or_another_seed_is_unequal(case):
    first, second = case.items(2)
    assert case.sketch([first]) != case.sketch([second])
    assert case.sketch([first, second], [1, -1]) != case.make()
    assert case.make(seed=1) != case.make()
    assert case.make() != 0


@every_case
@every_size
def test_saving_half_way_changes_nothing(case, size):
    other = case.filled(TINY, 2)
    expected = case.filled(size) + case.filled(size, 1) + other
    for round_trip in ROUND_TRIPS:
        original = case.filled(size)
        loaded = round_trip(original)
        assert type(loaded) is type(original)
        assert_same(loaded, original)
        loaded.update_many(*case.updates(size, 1))
        assert_same(loaded.merge(other), expected)
        assert_same(original, case.filled(size))


@every_case
def test_parameters_rebuild_the_sketch(case):
    sketch = case.make(seed=2**64 - 1)
    assert_same(type(sketch)(**sketch.parameters), sketch)


@every_case
def test_a_failed_call_changes_nothing(case):
    items = case.items(10)

    def interrupted():
        yield from items
        raise KeyError

    calls = [
        (InvalidUpdateError, lambda s: s.update(None, 2)),
        (InvalidUpdateError, lambda s: s.update(items[0], 0.5)),
        (InvalidUpdateError, lambda s: s.update_many([*items, object()])),
        (InvalidUpdateError, lambda s: s.update_many(items, [1] * 9)),
        (InvalidUpdateError, lambda s: s.update_many(items, [1] * 11)),
        (InvalidUpdateError, lambda s: s.update_many(items, [])),
        (KeyError, lambda s: s.update_many(interrupted())),
        (IncompatibleSketchError, lambda s: s.merge(case.make(seed=1))),
    ]
    for sketch, twin in zip(states(case, 1), states(case, 1), strict=True):
        for error, call in calls:
            with pytest.raises(error):
                call(sketch)
        assert_same(sketch, twin)


@every_case
def test_sketches_of_another_seed_kind_or_type_do_not_combine(case):
    sketch = case.filled(TINY)
    with pytest.raises(IncompatibleSketchError, match="seed"):
        sketch + case.make(seed=1)
    for other in [5, None, *(other.make() for other in CASES if other is not case)]:
        for combine in (sketch.merge, sketch.__add__, sketch.__sub__, sketch.__isub__):
            with pytest.raises(IncompatibleSketchError):
                combine(other)


@every_case
def test_the_error_names_the_parameter_that_differs(case):
    sketch = case.make()
    any_size = case.name.startswith(("active", "distinct-compact"))
    for name, value in sketch.parameters.items():
        if any_size and name in ("capacity", "relative_error"):
            continue
        if name == "capacity" or isinstance(value, float):
            with pytest.raises(IncompatibleSketchError, match=name):
                sketch + case.make(**{name: value * 2})
