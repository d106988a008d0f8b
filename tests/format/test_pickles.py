"""Pickles name modules, so those modules must go on importing what they did.

The files in pickles/ were written by release 0.1.0 from ``objects()``, and are never written again.
"""

import pickle
from pathlib import Path

import pytest

import beam_sketches as bs
from beam_sketches import grouptesting as gt
from beam_sketches.signals import OneBitSensor

PICKLES = Path(__file__).with_name("pickles")


def objects():
    from beam_sketches.transforms import SketchCoder

    return {
        "answers": [
            bs.HeavyHitter("tea", 5, 4, 6),
            bs.HeavyPrefix("te", 16, 5, 4, 6),
            bs.HeavyChange("jam", -3),
            bs.TableDiff([1], [2], [(3, "a")]),
            gt.Guarantee(kind="for-all", extra_items=2),
        ],
        "errors": [
            bs.CapacityExceededError("full", {1: 2}, 7),
            bs.InvalidUpdateError("bad", 3),
            bs.CorruptSketchError("a"),
            bs.CounterOverflowError("b"),
            bs.EmptySketchError("c"),
            bs.IncompatibleSketchError("d"),
            bs.InvalidParameterError("e"),
            bs.SketchError("f"),
            bs.SketchTooLargeError("g"),
        ],
        "designs": [
            gt.bch_separable(200),
            gt.bit_test(200),
            gt.bitmasked_disjunct(200, 2),
            gt.disjunct(200, 2),
            gt.error_correcting(200, 2, false_positives=1, false_negatives=1),
            gt.explicit_disjunct(200, 2),
            gt.for_each(200, 2),
            gt.kautz_singleton(200, 2),
            gt.list_disjunct(200, 2),
            gt.porat_rothschild(200, 2),
            gt.repeat(gt.kautz_singleton(200, 2), false_negatives=1),
            gt.square_root(200, 2),
            gt.stack(gt.for_each(200, 2), gt.kautz_singleton(200, 2)),
        ],
        "sensors": [OneBitSensor(256, 2, seed=3)],
        "coders": [SketchCoder()],
    }


def stored(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


def typed(values):
    return [(type(value), value) for value in values]


@pytest.fixture(scope="module")
def current():
    return objects()


@pytest.mark.parametrize("name", ["answers", "coders", "sensors"])
def test_a_stored_value_equals_a_new_one(name, current):
    assert typed(stored(name)) == typed(current[name])


def test_a_stored_error_keeps_its_type_and_details(current):
    for old, new in zip(stored("errors"), current["errors"], strict=True):
        assert (type(old), str(old), vars(old)) == (type(new), str(new), vars(new))


def test_a_stored_design_still_finds_a_positive():
    for design in stored("designs"):
        assert 77 in design.decode(design.encode([77])), design


def test_new_pickles_of_answers_name_the_same_modules(current):
    assert pickle.dumps(current["answers"], 4) == (PICKLES / "answers.pickle").read_bytes()
