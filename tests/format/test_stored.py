"""What format version 1 stored must open, answer and grow in every later release.

If a test here fails, change the code: the files are never written again.
"""

import json
import pickle
import shutil

import msgpack
import pytest

from beam_sketches import IncompatibleSketchError, TableDiff, from_bytes
from beam_sketches.cli import main
from beam_sketches.core import linear
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS, TYPES
from beam_sketches.grouptesting import prefix_designs
from beam_sketches.grouptesting.base import CONSTRUCTIONS
from beam_sketches.grouptesting.stored import from_text
from beam_sketches.signals import OneBitSensor, one_bit, one_bit_matrix
from beam_sketches.sketches import census, expander
from beam_sketches.sketches.active_keys import sketch as active_keys
from beam_sketches.sketches.active_keys.scheme import sizes_for
from beam_sketches.sketches.heavy_changes import sketch as heavy_changes
from beam_sketches.sketches.heavy_hitters import for_all as heavy_for_all
from beam_sketches.sketches.heavy_hitters import sketch as heavy_hitters
from beam_sketches.sketches.quantile import relative, subset_sums
from beam_sketches.sketches.quantile import sketch as quantile
from beam_sketches.sketches.sparse import sketch as sparse
from beam_sketches.sketches.table import sketch as table
from tests.format import cases
from tests.format.files import STORED, names, record, stored
from tests.format.generate import generate

SKETCHES, SENSORS = cases.sketches(), cases.sensors()
KINDS = sorted(kind for kind, (cls, _) in linear._KINDS.items() if "tests" not in cls.__module__)

OTHER_SIZING = [
    (sparse, "shape_for", lambda *_: (3, 999)),
    (table, "shape_for", lambda *_: (3, 999)),
    (active_keys, "sizes_for", lambda *x: sizes_for(*x) | {"rows": 3, "check_bits": 40}),
    (census, "DEVIATION", 1.1),
    (heavy_hitters, "shape_for", lambda *_: (999, 2)),
    (heavy_changes, "shape_for", lambda *_: (9999, 17, 3)),
    (quantile, "width_bits_for", lambda *_: 11),
    (relative, "_precision_for", lambda *_: 9),
    (subset_sums, "_shape", lambda *_: (5, 3)),
    (expander, "smallest_shape", lambda *_: {"layers": 9, "alphabet": 99, "powers": 0}),
    (prefix_designs, "_POOLS_PER_ITEM", 4),
    (heavy_for_all, "_most_heavy", lambda *_: 7),
    (heavy_for_all, "_TREE_POOLS", 5),
    (heavy_for_all, "_SIEVE_POOLS", 9),
    (one_bit, "shape_for", lambda **x: one_bit_matrix.shape_for.__wrapped__(**x | {"error": 0.5})),
    (one_bit_matrix, "tree_shape", lambda *_: {"levels": 4, "rounds": 7, "width": 30}),
]


@pytest.fixture
def other_sizing(monkeypatch):
    """A later release, which has loaded nothing yet."""
    for module, name, value in OTHER_SIZING:
        monkeypatch.setattr(module, name, value)
    for cached in linear._parse_header, from_text, one_bit_matrix.matrix_of:
        cached.cache_clear()


@pytest.fixture(params=["as released", "other sizing"])
def any_sizing(request):
    if request.param == "other sizing":
        request.getfixturevalue("other_sizing")


def columns(name):
    updates = record(name)["updates"]
    return [item for item, _ in updates], [weight for _, weight in updates]


def hashable(value):
    return tuple(map(hashable, value)) if isinstance(value, list | tuple) else value


def check_answer(sketch, query, arguments, **expected):
    result = getattr(sketch, query)(*arguments)
    if "sample_of" in expected:
        assert result.items() <= set(hashable(expected["sample_of"]))
        assert len(result) >= expected["at_least"]
        assert not result.whole
    elif "finite" in expected:
        assert (result.values, str(result.finite)) == (expected["values"], expected["finite"])
    elif "between" in expected:
        low, high = expected["between"]
        assert low <= (result.item() if hasattr(result, "item") else result) <= high
    elif "includes" in expected:
        keys = {getattr(each, "key", each) for each in result}
        assert set(expected["includes"]) <= keys <= set(expected.get("among", keys))
        assert len(result) <= expected.get("at_most", len(keys))
    elif isinstance(result, TableDiff) or query == "positives":
        assert hashable(result) == hashable(expected["equals"])
    else:
        assert dict(result) == dict(hashable(expected["equals"]))


@pytest.mark.usefixtures("any_sizing")
@pytest.mark.parametrize("name", names("sketch"))
def test_a_sketch_opens_answers_and_grows(name):
    data, (items, weights) = stored(name, "sketch"), columns(name)
    sketch = from_bytes(data)
    assert sketch.to_bytes() == data
    for answer in record(name)["answers"]:
        check_answer(sketch, **answer)

    again = sketch.empty_like()
    again.update_many(items, weights)
    assert again.to_bytes() == data
    sketch.update_many(items, weights)
    assert sketch == again + from_bytes(data)
    assert (sketch - again).to_bytes() == data


@pytest.mark.usefixtures("any_sizing")
@pytest.mark.parametrize("name", names("transit"))
def test_runner_state_opens_and_grows(name):
    sketch = from_bytes(stored(name, "transit"))
    assert sketch.to_bytes() == stored(name, "sketch")
    sketch.update_many(*columns(name))
    assert (sketch - from_bytes(stored(name, "sketch"))).to_bytes() == stored(name, "sketch")


@pytest.mark.usefixtures("any_sizing")
@pytest.mark.parametrize("name", names("pickle"))
def test_a_pickle_opens(name):
    suffix = "sums" if name in names("sums") else "sketch"
    assert pickle.loads(stored(name, "pickle")).to_bytes() == stored(name, suffix)


@pytest.mark.usefixtures("any_sizing")
@pytest.mark.parametrize("name", names("sums"))
def test_a_sensor_opens_answers_and_measures(name):
    data = stored(name, "sums")
    sensor = OneBitSensor.from_bytes(data)
    sums = sensor.sums_from_bytes(data)
    assert sums.to_bytes() == data
    assert sums.signs().tobytes() == stored(name, "signs")
    for same in OneBitSensor.from_bytes(sensor.to_bytes()), pickle.loads(pickle.dumps(sensor)):
        assert sums - same.sums(*columns(name)) == sensor.sums()

    (answer,) = record(name)["answers"]
    found = dict(zip(*sensor.recover(stored(name, "signs")), strict=True))
    truth = dict(answer["near"])
    error = sum((found.get(x, 0) - truth.get(x, 0)) ** 2 for x in {*found, *truth})
    assert error <= answer["squared_error"]


@pytest.mark.usefixtures("other_sizing")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "sum"])  # it has no sizing
def test_a_merge_across_sizings_says_what_to_do(kind):
    with pytest.raises(IncompatibleSketchError, match=r"empty_like\(\)"):
        SKETCHES[kind].make().merge(from_bytes(stored(kind, "sketch")))


@pytest.mark.usefixtures("other_sizing")
def test_the_command_blames_the_sizing_and_not_the_flags(tmp_path, capsys):
    new = tmp_path / "new.sketch"
    new.write_bytes(SKETCHES["sparse"].make().to_bytes())
    assert main(["query", str(new), str(STORED / "sparse.sketch")]) == 2
    assert "different releases" in capsys.readouterr().err


@pytest.mark.usefixtures("other_sizing")
@pytest.mark.parametrize("name", names("sums"))
def test_sums_across_sizings_say_what_to_do(name):
    with pytest.raises(IncompatibleSketchError, match=r"OneBitSensor\.from_bytes"):
        SENSORS[name].make().sums_from_bytes(stored(name, "sums"))


def test_every_kind_type_and_construction_has_a_file():
    heads = [msgpack.unpackb(stored(name, "sketch"))[2] for name in names("sketch")]

    def seen(wanted, field):
        return {fields[field] for kind, fields in heads if kind == wanted}

    assert {kind for kind, _ in heads} == set(KINDS) <= {*names("transit")} & {*names("pickle")}
    assert seen("sparse", "key_type") > {*TYPES, "int|None"} - {"timedelta"}
    assert seen("quantile", "value_type") == {*INTEGERS, *FLOATS, "datetime", "timedelta"}
    assert seen("relative", "value_type") == {*INTEGERS, *FLOATS, "timedelta"}
    assert seen("expander", "powers") >= {0, 1, 2}
    assert seen("heavy-changes", "trees") >= {1, 2}
    assert {json.loads(x)["construction"] for x in seen("pools", "design")} == set(CONSTRUCTIONS)
    assert names("sums") == sorted(f"one-bit-{promise}" for promise in one_bit_matrix.PROMISES)
    assert names("sketch") == sorted(SKETCHES)
    assert {msgpack.unpackb(stored(name, "transit"))[3][0] for name in names("transit")} == {0, 1}


@pytest.mark.usefixtures("other_sizing")
def test_the_generator_only_adds_files(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    for path in folder.glob("sparse-str.*"):
        path.unlink()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    generate(folder)
    assert {path: path.read_bytes() for path in before} == before
    assert (folder / "sparse-str.sketch").read_bytes() != stored("sparse-str", "sketch")
