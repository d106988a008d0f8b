import itertools
import random
import uuid
from collections import Counter, defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import execution
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from beam_sketches import InvalidParameterError
from beam_sketches.transforms import ExactTopKeys
from beam_sketches.transforms.fingerprints import fingerprint
from tests.transforms.harness import STREAMING, execute, run, timestamped


def ranking(pairs, percent):
    net = Counter()
    for key, weight in pairs:
        net[key] += weight
    heavy = [item for item in net.items() if 100 * item[1] >= percent * net.total()]
    return sorted(heavy, key=lambda item: (-item[1], item[0]))


def skewed(count):
    return np.random.default_rng(1).zipf(1.3, count).tolist()


def test_long_keys_with_deletes():
    inserts = [(f"{'x' * 5000}{key}", 2) for key in skewed(1000)]
    pairs = inserts + [(key, -2) for key, _ in inserts if key.endswith("x1")]
    expected = ranking(pairs, 1)
    assert len(expected) > 5
    assert run(pairs, ExactTopKeys.Globally(threshold=0.01, weighted=True)) == [expected]


def test_keys_that_collide_stay_apart():
    seen = {}
    keys = map("key{}".format, itertools.count())
    first = next(key for key in keys if seen.setdefault(fingerprint(key), key) != key)
    second = seen[fingerprint(first)]
    top = ExactTopKeys.Globally(threshold=0.3, weighted=True)
    assert run([(first, 40), (second, 5), ("z", 55)], top) == [[("z", 55), (first, 40)]]
    assert run([(first, 20), (second, 20), ("z", 60)], top) == [[("z", 60)]]


@pytest.mark.parametrize(("n", "length", "short"), [(2, 2, 0), (3, 3, 0), (4, 3, 1)])
def test_the_answer_is_the_start_of_the_ranking(n, length, short):
    keys = list("aaaccbbdef")
    result = execute(lambda p: p | beam.Create(keys) | ExactTopKeys.Globally(n, threshold=0.2))
    assert result.outputs[0][0].value == [("a", 3), ("b", 2), ("c", 2)][:length]
    assert result.counter("short_answers") == short


def test_kinds_of_key():
    name = uuid.UUID(int=1)
    keys = [1, np.int32(1), "1", np.str_("1"), b"1", (1, "é"), [1, "é"], name]
    expected = [(1, 2), ("1", 2), ((1, "é"), 2), (name, 1), (b"1", 1)]
    assert run(keys, ExactTopKeys.Globally()) == [expected]


@pytest.mark.parametrize("pairs", [[], [("a", 1), ("a", -1)]])
def test_nothing_left(pairs):
    assert run(pairs, ExactTopKeys.Globally(weighted=True)) == [[]]


@pytest.mark.parametrize(("size", "period"), [(10, 10), (10, 4)])
def test_windows_and_groups(size, period):
    rng = random.Random(1)
    events = [(rng.randrange(30), (rng.choice("ab"), key)) for key in skewed(500)]
    groups = defaultdict(list)
    for time, (group, key) in events:
        for start in range(time - time % period, time - size, -period):
            groups[start, group].append((key, 1))
    windows = beam.WindowInto(
        FixedWindows(size) if size == period else SlidingWindows(size, period),
        trigger=trigger.Repeatedly(trigger.AfterCount(7)),
        accumulation_mode=trigger.AccumulationMode.DISCARDING,
    )
    top = ExactTopKeys.PerKey(threshold=0.05).with_fanout(2)
    [outputs] = execute(lambda p: timestamped(p, events) | windows | top).outputs
    answers = sorted(((x.window[0], x.value[0]), x.value[1]) for x in outputs)
    assert answers == sorted((name, ranking(pairs, 5)) for name, pairs in groups.items())


def test_a_bad_entry_leaves_the_rest_of_its_batch():
    table = pa.table({"k": ["a", None, "b", "a", "b"], "w": [1, 1, 5, 2, None]})
    top = ExactTopKeys.Globally(value="k", weight="w", input_batched=True)
    good, bad = run([table, table.slice(0, 1)], top.with_exception_handling())
    assert good == [[("b", 5), ("a", 4)]]
    assert sorted((x[0] for x in bad), key=str) == [{"k": "b", "w": None}, {"k": None, "w": 1}]


def test_a_negative_weight_fails_only_its_own_answer():
    pairs = [("good", ("a", 1)), ("bad", ("a", 100)), ("bad", ("b", -1))]
    good, bad = run(pairs, ExactTopKeys.PerKey(weighted=True).with_exception_handling())
    assert good == [("good", [("a", 1)])]
    [(element, details)] = bad
    assert element[0] == "bad"
    assert "negative net weight" in details[1]


def test_a_bad_key_fails_the_job():
    with pytest.raises(Exception, match="1j has type complex"):
        run([1j], ExactTopKeys.Globally())
    with pytest.raises(Exception, match="at position 1: the key is missing"):
        run([["a", None]], ExactTopKeys.Globally(input_batched=True))


def test_streams_and_sessions_are_refused():
    with pytest.raises(InvalidParameterError, match="must be bounded"):
        execute(lambda p: p | Stream().add_elements([1]) | ExactTopKeys.Globally(), STREAMING)
    with pytest.raises(InvalidParameterError, match="sessions"):
        run([1], beam.WindowInto(Sessions(5)) | ExactTopKeys.Globally())


@pytest.mark.slow
def test_the_shuffle_is_small(monkeypatch):
    sizes, append = [], execution.GroupingBuffer.append

    def measure(buffer, data):
        sizes.append(len(data))
        append(buffer, data)

    def shuffled_bytes(transform):
        sizes.clear()
        keys = beam.FlatMap(lambda n: (f"/page/{i if i % 4 else i % 3:030}" for i in range(n)))
        [outputs] = execute(lambda p: p | beam.Create([40_000]) | keys | transform).outputs
        return outputs[0].value, sum(sizes)

    monkeypatch.setattr(execution.GroupingBuffer, "append", measure)
    top, small = shuffled_bytes(ExactTopKeys.Globally(3, threshold=0.01))
    count_all = beam.combiners.Count.PerElement() | beam.combiners.Top.Of(3, key=lambda x: x[1])
    exact, large = shuffled_bytes(count_all)
    assert dict(top) == dict(exact)
    assert 0 < small < large / 20
