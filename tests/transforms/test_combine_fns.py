import pickle

import apache_beam as beam
import numpy as np
import pytest

from beam_sketches import (
    IncompatibleSketchError,
    InvalidParameterError,
    QuantileSketch,
    SparseSketch,
)
from beam_sketches.transforms import (
    ActiveKeysFn,
    HeavyHittersFn,
    MergeSketchesFn,
    QuantilesFn,
    SketchCoder,
    SketchFn,
)
from tests.transforms.harness import TWO_PROCESSES, run, sketch_of

TEMPLATE = SparseSketch(2000)
FNS = {
    "sketch": (SketchFn(TEMPLATE), lambda items: items),
    "merge": (MergeSketchesFn(), lambda items: [sketch_of(TEMPLATE, items)]),
}


@pytest.fixture(params=FNS)
def combiner(request):
    fn, inputs = FNS[request.param]
    return fn, lambda items: fn.add_inputs(fn.create_accumulator(), inputs(items))


@pytest.mark.parametrize("size", [3, 5000], ids=["sparse", "dense"])
def test_merging_a_generator_changes_only_the_first_accumulator(combiner, size):
    fn, accumulate = combiner
    parts = [range(size), range(size, 2 * size), range(7)]
    accumulators = [fn.create_accumulator(), *map(accumulate, parts)]
    merged = fn.merge_accumulators(x for x in accumulators)
    merged = fn.merge_accumulators([merged, accumulate([99])])
    assert fn.extract_output(merged) == sketch_of(TEMPLATE, [*range(2 * size), *range(7), 99])
    for accumulator, part in zip(accumulators[1:], parts, strict=True):
        assert fn.extract_output(accumulator) == sketch_of(TEMPLATE, part)


def test_merging_nothing_gives_an_accumulator_that_works(combiner):
    fn, accumulate = combiner
    nothing = [fn.merge_accumulators([]), fn.merge_accumulators([fn.create_accumulator()])]
    assert fn.extract_output(fn.merge_accumulators([*nothing, accumulate([4])])).recover() == {4: 1}


@pytest.mark.parametrize("size", [3, 5000], ids=["sparse", "dense"])
def test_a_decoded_accumulator_can_come_first(combiner, size):
    fn, accumulate = combiner
    coder = fn.get_accumulator_coder()
    first = coder.decode(coder.encode(accumulate(range(size))))
    merged = fn.merge_accumulators([first, pickle.loads(pickle.dumps(accumulate([1])))])
    assert fn.extract_output(merged) == sketch_of(TEMPLATE, [*range(size), 1])


def test_the_output_is_no_alias_of_the_accumulator(combiner):
    fn, accumulate = combiner
    accumulator = accumulate([1])
    output = fn.extract_output(accumulator)
    fn.merge_accumulators([accumulator, accumulate([2])])
    assert output.recover() == {1: 1}


def test_an_accumulator_starts_small():
    fn = SketchFn(SparseSketch(100_000))
    accumulator = fn.add_inputs(fn.create_accumulator(), range(5))
    assert accumulator.nbytes < 1000
    assert len(fn.get_accumulator_coder().encode(accumulator)) < 400
    assert len(pickle.dumps(accumulator)) < 500


@pytest.mark.parametrize(
    "template", [SparseSketch(200), QuantileSketch(0.05)], ids=["sparse", "quantile"]
)
def test_an_accumulator_travels_in_the_shorter_form(template):
    fn, coder = SketchFn(template), SketchCoder()
    for count in (1, 100, 300, 700, 1000, 2000, 4000, 20_000):
        accumulator = fn.add_inputs(fn.create_accumulator(), range(count))
        size = len(coder.encode(accumulator))
        assert size <= 16 * count + 100
        assert count < 2000 or size <= len(accumulator.to_bytes())


def test_every_sketch_class_has_the_coder():
    for cls in (SparseSketch, QuantileSketch):
        assert isinstance(beam.coders.registry.get_coder(cls), SketchCoder)


def test_a_template_that_holds_data_is_refused():
    with pytest.raises(InvalidParameterError, match="empty_like"):
        SketchFn(sketch_of(TEMPLATE, [1, 2], [1, -1]))
    with pytest.raises(InvalidParameterError, match="must be an empty sketch"):
        SketchFn(SparseSketch)


def test_the_answer_fns():
    pairs = [("a", 5), ("b", 1), ("c", 90), ("b", -1)]
    fn = ActiveKeysFn(capacity=4, key_type=str, weighted=True)
    assert run(pairs, beam.CombineGlobally(fn)) == [{"a": 5, "c": 90}]
    fn = HeavyHittersFn(threshold=0.5, key_type=str, weighted=True)
    assert [x.key for x in run(pairs, beam.CombineGlobally(fn))[0]] == ["c"]
    fn = QuantilesFn([0, 0.5, 1], input_batched=True)
    batches = [np.array([62.0, 202.0]), np.array([1433.0])]
    assert run(batches, beam.CombineGlobally(fn)) == [[62, 202, 1433]]


def test_empty_input():
    assert run([], beam.CombineGlobally(SketchFn(TEMPLATE))) == [TEMPLATE]
    assert run([], beam.CombineGlobally(QuantilesFn([0.5]))) == [[]]
    assert run([], beam.CombineGlobally(MergeSketchesFn())) == [None]


def test_sketches_that_do_not_match_fail_the_merge():
    with pytest.raises(IncompatibleSketchError, match="seed"):
        MergeSketchesFn().apply([TEMPLATE, SparseSketch(2000, seed=1)])


@pytest.mark.slow
def test_beams_own_fanout_on_two_processes():
    pairs = [(i % 3, i) for i in range(3000)]
    combine = beam.CombinePerKey(SketchFn(TEMPLATE)).with_hot_key_fanout(4)
    expected = {key: sketch_of(TEMPLATE, range(key, 3000, 3)) for key in range(3)}
    assert dict(run(pairs, combine, TWO_PROCESSES)) == expected


def test_merge_sketches_fn_ignores_its_arguments():
    assert MergeSketchesFn("unused", config=1).apply([SparseSketch()]) == SparseSketch()
