"""A key is its value: every key comes back as it went in, and nothing is coerced."""

import uuid

import numpy as np
import pyarrow as pa
import pytest

from beam_sketches import HeavyHitterSketch, InvalidUpdateError, SparseSketch

INTEGER_TYPES = [np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32, np.uint64]

AWKWARD = [
    (int, [0, -1, 1, -(2**63), 2**63 - 1]),
    (str, ["", "a", "a\0", "\0", "\1", "a\1", "é", "e\u0301", "😀" * 16, "x" * 7, "x" * 14]),
    (bytes, [b"\xff", b"\xfe", b"", b"\0", b"\0\0", b"\1", b"\0" * 7, b"\0" * 64, b"\xff" * 64]),
    (uuid.UUID, [uuid.UUID(int=0), uuid.UUID(int=1), uuid.UUID(int=2**128 - 1)]),
    ((str, str), [("", ""), ("a", ""), ("", "a"), ("ab", "c"), ("a", "bc"), ("\0", "x" * 63)]),
    (
        tuple[np.uint8, bytes, uuid.UUID],
        [(255, b"", uuid.UUID(int=0)), (0, b"1", uuid.UUID(int=5))],
    ),
    ((int,), [(0,), (-1,)]),
    *(
        (kind, [kind(np.iinfo(kind).min), kind(1), kind(np.iinfo(kind).max)])
        for kind in INTEGER_TYPES
    ),
]


def weights_in(sketch):
    if isinstance(sketch, SparseSketch):
        return sketch.recover()
    return {hitter.key: hitter.estimate for hitter in sketch.heavy_hitters()}


every_class = pytest.mark.parametrize("make", [SparseSketch, HeavyHitterSketch])


@every_class
@pytest.mark.parametrize(("key_type", "keys"), AWKWARD)
def test_awkward_keys_are_distinct_and_recovered(make, key_type, keys):
    expected = {key: 10 + i for i, key in enumerate(keys)}
    batch, single = make(key_type=key_type), make(key_type=key_type)
    batch.update_many(expected.keys(), expected.values())
    for key, weight in expected.items():
        single.update(key, weight)
    assert weights_in(batch) == weights_in(single) == expected
    assert {type(key) for key in weights_in(batch)} == {type(keys[0])}


@every_class
@pytest.mark.parametrize(
    ("key_type", "inserted", "deleted"),
    [
        (int, np.int32(-5), -5),
        (int, np.uint64(5), 5),
        (np.uint8, np.int64(200), 200),
        (str, np.str_("é"), "é"),
        (bytes, bytearray(b"ab"), memoryview(b"ab")),
        ((str, int), ["a", np.int8(1)], ("a", 1)),
    ],
)
def test_equal_keys_cancel(make, key_type, inserted, deleted):
    sketch = make(key_type=key_type)
    sketch.update(inserted)
    sketch.update_many([inserted])
    sketch.update(deleted, -2)
    assert sketch.to_bytes() == make(key_type=key_type).to_bytes()


@every_class
def test_integer_columns_of_any_width_agree(make):
    sketch = make()
    for kind in INTEGER_TYPES:
        sketch.update_many(np.array([5, 100], kind))
        sketch.update_many(pa.array(np.array([5], kind)))
    assert weights_in(sketch) == {5: 16, 100: 8}


@every_class
@pytest.mark.parametrize(
    ("key_type", "key", "advice"),
    [
        *((int, key, "key_type") for key in ("1", b"1", 1.0, True, 2**63, -(2**63) - 1)),
        (np.uint8, -1, "key_type"),
        (np.int8, 128, "key_type"),
        (str, 1, "key_type"),
        (str, b"a", "key_type"),
        (bytes, "a", "key_type"),
        (uuid.UUID, str(uuid.UUID(int=1)), "uuid.UUID"),
        (str, "\ud800", "surrogate"),
        (str, "x" * 65, "raise max_key_bytes"),
        (str, "é" * 33, "raise max_key_bytes"),
        (bytes, b"x" * 65, "raise max_key_bytes"),
        ((str, str), ("x" * 33, "y" * 32), "raise max_key_bytes"),
        ((str, str), "ab", "tuple"),
        ((int, int), (1, 2, 3), "3 fields"),
        ((str, int), ("a", None), "missing"),
    ],
)
def test_a_wrong_key_is_refused_with_advice(make, key_type, key, advice):
    sketch = make(key_type=key_type)
    with pytest.raises(InvalidUpdateError, match=advice):
        sketch.update(key)
    columns = [[key], np.array([key])]
    if isinstance(key, bytes | float | bool) or (isinstance(key, str) and key.isprintable()):
        columns.append(pa.array([key]))
    for column in columns:
        with pytest.raises(InvalidUpdateError, match=f"position 0.*{advice}"):
            sketch.update_many(column)
    assert weights_in(sketch) == {}


def test_rows_of_an_array_are_tuple_keys():
    sketch = SparseSketch(key_type=(int, int))
    sketch.update_many(np.array([[1, 2], [3, 4]]))
    sketch.update_many(np.array([(1, 2)], dtype="i4,i8"))
    assert sketch.recover() == {(1, 2): 2, (3, 4): 1}


def test_a_null_row_of_a_struct_column_is_missing():
    column = pa.StructArray.from_arrays([pa.array([1, 2])], ["a"], mask=pa.array([False, True]))
    with pytest.raises(InvalidUpdateError, match=r"position 1.*missing"):
        SparseSketch(key_type=(int,)).update_many(column)


@every_class
def test_a_key_changed_after_the_call_stays_as_it_was(make):
    key, sketch = [bytearray(b"a")], make(key_type=(bytes,))
    sketch.update(key)
    key[0][0] = 0
    assert weights_in(sketch) == {(b"a",): 1}
