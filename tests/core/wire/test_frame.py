"""Damaged and malformed stored sketches."""

import contextlib
import pickle
import tracemalloc
from functools import partial

import mmh3
import msgpack
import numpy as np
import pytest

from beam_sketches import (
    CapacityExceededError,
    CorruptSketchError,
    DistinctSketch,
    InvalidParameterError,
    InvalidUpdateError,
    SketchError,
    SparseSketch,
    from_bytes,
)
from beam_sketches.core.wire import packing
from tests.core import definitions
from tests.sketches.cases import DENSE, TINY, every_case


def framed(head, body, version=1):
    """A frame with a valid checksum, whatever it holds."""
    content = b"\x95" + b"".join(map(msgpack.packb, ["beam-sketches", version, head, body]))
    return content + msgpack.packb(mmh3.hash_bytes(content)[:8])


def head_and_body(data):
    return msgpack.unpackb(data)[2:4]


def assert_corrupt(data, match=None):
    with pytest.raises(CorruptSketchError, match=match):
        from_bytes(data)


@every_case
def test_the_frame_is_one_msgpack_array(case):
    data = case.filled(DENSE).to_bytes()
    assert framed(*head_and_body(data)) == data
    assert from_bytes(bytearray(data)) == from_bytes(memoryview(data)) == case.filled(DENSE)


@every_case
def test_every_cut_and_every_flipped_bit_is_caught(case):
    for data in (case.filled(1).to_bytes(), case.filled(1)._to_transit()):
        assert_corrupt(data + b"\0")
        for at in range(len(data)):
            assert_corrupt(data[:at])
            assert_corrupt(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])


@every_case
def test_a_later_version_or_kind_asks_for_an_upgrade(case):
    head, body = head_and_body(case.filled(TINY).to_bytes())
    assert_corrupt(framed(head, body, version=2), "version 2.*upgrade")
    assert_corrupt(framed(["novel", head[1]], body), "novel.*upgrade")


@every_case
def test_malformed_fields_are_caught_without_a_large_allocation(case):
    head, body = head_and_body(case.filled(TINY).to_bytes())
    kind, fields = head
    form, total, count, data = body
    heads = [None, [kind], [kind, {}], [kind, fields | {"extra": 1}], [kind, {b"seed": 0}]]
    for name in fields:
        heads += [[kind, fields | {name: x}] for x in (-1, "x", [1], 2.5)]
        heads += [[kind, fields | {name: 2**62}]] if name != "seed" else []
    bodies = [None, [], [7, total, count, data], [form, 2**63, count, data]]
    bodies += [[form, total, n, data] for n in (-1, 0, 2**28, 2**62)]
    bodies += [
        [1, b"\0" * 3, b"\xff\xff", b"\0" * 8],
        [1, b"", b"", b"\1" * 8],
        [1, b"", b"", b"1"],
    ]
    frames = [framed(x, body) for x in heads] + [framed(head, x) for x in bodies]
    for tag in (b"\xc6", b"\xdb", b"\xdd", b"\xdf"):  # bin, str, array and map of 2**32 - 1
        content = b"\x95" + msgpack.packb("beam-sketches") + b"\1" + tag + b"\xff" * 4
        frames.append(content + msgpack.packb(mmh3.hash_bytes(content)[:8]))
    from_bytes(framed(head, body))  # compiling allocates too
    tracemalloc.start()
    try:
        for frame in frames:
            assert_corrupt(frame)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_a_residue_outside_the_field_is_caught():
    head, _ = head_and_body(SparseSketch(4).to_bytes())
    cells = head[1]["rows"] * head[1]["width"]
    assert_corrupt(framed(head, [0, 0, *definitions.pack([0] * cells + [-1])]), "residue")


QUERIES = {
    "recover": (),
    "sample": (),
    "count": (),
    "positives": (),
    "hot_items": (),
    "differences": (),
    "heavy_hitters": (),
    "heavy_prefixes": (),
    "heavy_changes": (),
    "quantiles": ([0, 0.5, 1],),
}


@every_case
@pytest.mark.filterwarnings("error", "ignore::beam_sketches.NegativeWeightWarning")
def test_arbitrary_counters_give_an_answer_or_a_sketch_error(case):
    rng = np.random.default_rng(0)
    head, _ = head_and_body(case.make().to_bytes())
    size, queried = case.make()._scheme.size, 0
    for low, high, total in [(0, 2, 1), (0, 9, 10**6), (-99, 99, 5), (0, 2**63, 2**63 - 1)]:
        for density in (0, 0.01, 1):
            table = rng.integers(low, high, size) * (rng.random(size) < density)
            data = framed(head, [0, total, *packing.pack(table)])
            if not in_range(case, table):
                assert_corrupt(data, "out of range")
                continue
            sketch = from_bytes(data)
            queries = {"estimate": ()} if isinstance(sketch, DistinctSketch) else QUERIES
            for name in filter(partial(hasattr, sketch), queries):
                queried += 1
                with contextlib.suppress(SketchError):
                    getattr(sketch, name)(*queries[name])
    assert queried >= 3


def in_range(case, table):
    """Whether the counters that are residues are under the modulus."""
    residues = table[case.make()._scheme.integers :].view(np.uint64).tolist()
    modulus = case.modulus or definitions.PRIME
    return max(residues, default=0) < modulus


def test_only_bytes_are_read():
    with pytest.raises(InvalidParameterError, match="bytes"):
        from_bytes("beam-sketches")


def test_errors_survive_the_trip_from_a_worker():
    error = pickle.loads(pickle.dumps(InvalidUpdateError("bad", 3)))
    assert (str(error), error.position) == ("at position 3: bad", 3)
    assert pickle.loads(pickle.dumps(CapacityExceededError("full", {1: 2}))).partial == {1: 2}
