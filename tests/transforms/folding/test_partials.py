"""Lists, partials and blocks: their sums, their sizes, and the bytes that runners keep."""

import pickle
import random
from collections import Counter
from pathlib import Path

import apache_beam as beam
import msgpack
import numpy as np
import pytest

from beam_sketches import (
    CorruptSketchError,
    CounterOverflowError,
    HeavyHitterSketch,
    IncompatibleSketchError,
    QuantileSketch,
    SparseSketch,
)
from beam_sketches.core import algebra
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.totals import Total, is_list, negated
from beam_sketches.core.update_lists import UpdateLists
from beam_sketches.core.wire import records
from beam_sketches.transforms import ActiveKeysFn
from beam_sketches.transforms.folding.adding import AddFn
from beam_sketches.transforms.folding.blocks import PartialBlock, shard_of
from beam_sketches.transforms.folding.holding import Updates
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.heavy_changes import _CollectTerms
from tests.transforms.harness import sketch_of
from tests.transforms.streams import net

TEMPLATE = SparseSketch(20)
RELEASED = msgpack.unpackb(
    Path(__file__).with_name("stored").joinpath("first_release.msgpack").read_bytes()
)


def partials_of(template, items, weights=None):
    held = Updates(template)
    weights = np.array([1] * len(items) if weights is None else weights, dtype=np.int64)
    held.add(Labels.same(0), Labels.same(0), np.empty(0, np.int64), held.encode(items), weights)
    return held.parts().partials


def contents(lists):
    pairs = list(zip(lists.items.strings(), lists.weights.tolist(), strict=True))
    return [pairs[a:b] for a, b in zip(lists.bounds, lists.bounds[1:], strict=False)]


@pytest.mark.parametrize("lengths", [[8], [0, 1, 8, 9, 40], [7, 8]], ids=str)
def test_lists_hold_the_net_updates_and_survive_the_wire(lengths):
    rng = random.Random(0)
    pool = [bytes(rng.choices(b"\0a", k=rng.choice(lengths))) for _ in range(60)]
    for count in (0, 1, 50, 3000):
        items, owners = rng.choices(pool, k=count), rng.choices([0, 1, 3, 6], k=count)
        weights = rng.choices([1, -1, 2, -70, 0, 2**50], k=count)
        columns = (np.array(x, dtype=np.int64) for x in (weights, owners))
        lists = UpdateLists.net(Keys.of_strings(items), *columns, 8)
        rows = list(zip(owners, items, weights, strict=True))
        exact = [sorted(net(x[1:] for x in rows if x[0] == i).items()) for i in range(8)]
        assert list(map(sorted, contents(lists))) == exact
        assert contents(records.read(records.write(lists))) == contents(lists)


def test_a_list_has_these_bytes_for_good():
    template = SparseSketch(20, key_type=str)
    [partial] = partials_of(template, ["a", "", "b" * 32, "c"], [1, -1, -65, -(2**63)])
    body = b"\x04a" + b"\x01" + b"\x82\x01\x81\x01" + b"b" * 32 + b"\x06" + b"\xff" * 9 + b"\x01c"
    assert partial == b"\x01\x30\x5b" + body


@pytest.mark.parametrize("damage", [b"\x20abc", b"\x03", b"\x02", b"\x80", b"\xff" * 12, b"\x04a"])
def test_a_damaged_list_is_refused(damage):
    [empty] = partials_of(TEMPLATE, [])
    with pytest.raises(CorruptSketchError):
        Total(TEMPLATE, [empty + damage]).sketches()


@pytest.mark.parametrize(
    ("template", "item"),
    [
        (QuantileSketch(0.05), float),
        (SparseSketch(100), int),
        (SparseSketch(100, key_type=str), "{:030}".format),
        (HeavyHitterSketch(0.1, key_type=str), str),
    ],
    ids=["quantile", "sparse", "long keys", "heavy"],
)
def test_a_partial_is_no_larger_than_its_updates_nor_much_larger_than_its_table(template, item):
    rng, forms = random.Random(0), set()
    for count in (1, 10, *(int(100 * 1.6**i) for i in range(14))):
        items = list(map(item, rng.sample(range(10**9), count)))
        weights = [rng.choice([1, -1, 10**6]) for _ in items]
        [partial] = partials_of(template, items, weights)
        sizes = [len(x) if isinstance(x, str) else 8 for x in items]
        assert len(partial) <= 3 + sum(sizes) + count + 3 * weights.count(10**6)
        assert len(partial) <= 1.5 * algebra.table_bytes(template) + 400
        assert Total(template, [partial]).sketches() == [sketch_of(template, items, weights)]
        forms.add(is_list(partial))
    assert forms == {True, False}


def test_what_cancels_stays_a_short_list_in_little_memory():
    total = Total(TEMPLATE, partials_of(TEMPLATE, [-1]))
    for start in range(0, 100_000, 500):
        [partial] = partials_of(TEMPLATE, list(range(start, start + 500)))
        for term in (partial, *negated(TEMPLATE, partial)):
            total.add(term)
        assert total.nbytes < 600_000
    assert total.partials() == partials_of(TEMPLATE, [-1])
    assert not total.is_empty()
    total.add(sketch_of(TEMPLATE, [-1], [-1]))
    assert total.is_empty()


def test_what_overflows_is_kept_apart_and_not_wrapped():
    sketches = Total(TEMPLATE, partials_of(TEMPLATE, [7] * 5, [2**62] * 5)).sketches()
    assert sum((Counter(x.recover()) for x in sketches), Counter()) == {7: 5 * 2**62}
    with pytest.raises(CounterOverflowError):
        sum(sketches)


def test_a_list_for_other_parameters_is_not_misread():
    [partial] = partials_of(QuantileSketch(), [1.5])
    other = QuantileSketch(value_type=int)
    with pytest.raises(IncompatibleSketchError, match="drain"):
        Total(other, [partial])
    assert partial in AddFn(other).merge_accumulators([[partial], partials_of(other, [1])])


def test_an_accumulator_stays_short():
    fn = AddFn(TEMPLATE)
    accumulator = fn.create_accumulator()
    for item in range(300):
        accumulator = fn.add_input(accumulator, *partials_of(TEMPLATE, [item % 7]))
        assert len(accumulator) <= 32
    [total] = Total(TEMPLATE, fn.extract_output(accumulator)).sketches()
    assert total.recover() == Counter(item % 7 for item in range(300))


def test_blocks():
    entries = [(b"a", -5, b"\x01xy"), (b"b", 7, b""), (b"a", 9, b"z")]
    data = PartialBlock.of(TEMPLATE, entries).to_bytes()
    version, _, *columns = msgpack.unpackb(data)
    assert (version, columns) == (1, [[b"a", b"b", b"a"], [-5, 7, 9], [b"\x01xy", b"", b"z"]])
    block = PartialBlock.from_bytes(data)
    assert (block.template, list(block.entries())) == (TEMPLATE, entries)
    assert [shard_of(key, 1000) for key in (b"", b"foo")] == [0, 4138058784 % 1000]  # MurmurHash3
    with pytest.raises(CorruptSketchError, match="version 2"):
        PartialBlock.from_bytes(b"\x95\x02" + data[2:])


@pytest.mark.parametrize(
    ("name", "weights"), [("few", {1: 3, 2: -1}), ("many", {0: 1, 1: 1, 2: 1})]
)
def test_the_state_of_the_first_release_is_read(name, weights):
    def stored(form):
        return RELEASED[f"{name}: {form}"]

    fn, later = AddFn(TEMPLATE), partials_of(TEMPLATE, [9])
    element_coder = beam.coders.registry.get_coder(beam.typehints.Tuple[str, bytes])
    accumulators = [
        fn.get_accumulator_coder().decode(stored("list")),
        beam.coders.FastPrimitivesCoder().decode(stored("pickled list")),
        _CollectTerms(TEMPLATE).get_accumulator_coder().decode(stored("terms"))[1],
        [element_coder.decode_nested(stored("element"))[1]],  # where combiners are not lifted
    ]
    for old in accumulators:
        for new in (fn.merge_accumulators([old, later]), fn.add_input(list(old), *later)):
            coder = fn.get_accumulator_coder()
            partials = coder.decode(coder.encode(fn.extract_output(new)))
            assert [x.recover() for x in Total(TEMPLATE, partials).sketches()] == [weights | {9: 1}]

    fn = ActiveKeysFn(20)
    for old in (
        fn.get_accumulator_coder().decode(stored("sketch")),
        pickle.loads(stored("pickled sketch")),
    ):
        assert fn.extract_output(fn.add_input(old, 9)) == weights | {9: 1}
