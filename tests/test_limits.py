"""The limits that docs/limits.md states, some of them under a cap on memory."""

import gzip
import pickle
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import beam_sketches as bs
from beam_sketches import grouptesting
from beam_sketches.cli import main
from beam_sketches.signals import OneBitSensor
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.transforms.storage import files
from tests.sketches.cases import DENSE, TINY, every_case

capped_only = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")

_CAP = """
import os, resource, pyarrow, pytest
import beam_sketches as bs
from beam_sketches.cli import main
from beam_sketches.transforms.storage import files

pyarrow.set_memory_pool(pyarrow.system_memory_pool())  # the others reserve gigabytes
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # and so do many threads
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, in_use + 2**30))
"""


def run_capped(script, folder):
    """Run a script with 1 GiB to spare, and return the lines of its standard error."""
    command = [sys.executable, "-c", _CAP + textwrap.dedent(script)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("beam-sketches: error")]


def with_weights(*weights, values=None):
    sketch = bs.RelativeQuantileSketch()
    sketch.update_many(values or range(len(weights)), weights)
    return sketch.to_bytes()


def stored_stack(parts):
    inner = [grouptesting.bit_test(16)] * (parts - 1)
    return bs.from_bytes(bs.PoolSketch(grouptesting.stack(*inner)).to_bytes())


# How to reach each limit, the most that is allowed, and some words of the error.
LIMITS = {
    "max_key_bytes": (lambda n: bs.SparseSketch(key_type=str, max_key_bytes=n), 4096, "4,096"),
    "a key": (lambda n: bs.SparseSketch(key_type=str).update("k" * n), 64, "max_key_bytes"),
    "a tuple": (lambda n: bs.SparseSketch(key_type=(int,) * n), 64, "64 fields"),
    "a weight": (with_weights, 2**63 - 1, "64"),
    "a negative weight": (lambda n: with_weights(-n), 2**63, "64"),
    "the total": (lambda n: with_weights(n, 1), 2**63 - 2, "64"),
    "a counter": (lambda n: with_weights(n, -5, 1, values=[7, 8, 7]), 2**63 - 2, "64"),
    "a capacity": (bs.SparseSketch, 50_000_000, "50,000,000"),
    "that of active keys": (ActiveKeySketch, 50_000_000, "50,000,000"),
    "that of a table": (
        lambda n: bs.TableSketch("id", capacity=n, max_key_bytes=8),
        25_000_000,
        "25,000,000",
    ),
    "a sample": (lambda n: ActiveKeySketch(sample_size=n), 1_000_000, "1,000,000"),
    "a design's items": (grouptesting.bit_test, 2**64, "n must"),
    "a stored design's parts": (stored_stack, 128, "128 parts"),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_can_be_reached_but_not_passed(name):
    reach, most, words = LIMITS[name]
    reach(most)
    with pytest.raises(bs.SketchError, match=words):
        reach(most + 1)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: bs.SparseSketch(50_000_000, key_type=str), "4 GiB"),
        (lambda: grouptesting.kautz_singleton(2**64, 30_000), f"{2**29:,}"),
        (
            lambda: grouptesting.repeat(grouptesting.bit_test(2), false_negatives=2**23),
            f"{2**22:,}",
        ),
        (lambda: OneBitSensor(10**6, 2000, error=0.001), f"{2**24:,}"),
    ],
    ids=["counters", "tests", "tests of one item", "one-bit sums"],
)
def test_a_size_past_its_limit_is_refused(make, limit):
    with pytest.raises(bs.InvalidParameterError, match=limit):
        make()


@every_case
def test_max_nbytes_bounds_the_memory_of_what_it_lets_in(case):
    data, most = case.filled(TINY).to_bytes(), 8 * case.make()._scheme.size
    with pytest.raises(bs.SketchTooLargeError, match=f"{most:,} bytes, but max_nbytes"):
        bs.from_bytes(data, max_nbytes=most - 1)
    assert bs.from_bytes(data, max_nbytes=most).merge(case.filled(DENSE)).nbytes <= most


@pytest.mark.parametrize("limit", [-1, 1.5, "1", True])
def test_max_nbytes_is_a_count(limit):
    with pytest.raises(bs.InvalidParameterError, match="max_nbytes"):
        bs.from_bytes(bs.SparseSketch().to_bytes(), max_nbytes=limit)


@pytest.mark.parametrize("capacity", [20_000, 100])
def test_recovery_with_no_table_finds_what_the_table_does(capacity):
    net = {"k" * (i % 50) + str(i): i - 7 or 3 for i in range(capacity // 100)}
    shards = [bs.SparseSketch(capacity, key_type=str) for _ in range(2)]
    shards[0].update_many([*net, "gone"], [*net.values(), 5])
    shards[1].update("gone", 5)
    left, right = (bs.from_bytes(shard.to_bytes()) for shard in shards)
    assert (left - right)._settled().listed
    assert (left - right).recover() == net
    assert list((left - right).recover()) == list((shards[0] - shards[1]).recover())


@capped_only
@pytest.mark.slow
def test_a_short_file_for_a_huge_table_is_answered_or_refused(tmp_path):
    sparse = bs.SparseSketch(50_000_000)
    sparse.update(7, 3)
    (tmp_path / "sparse").write_bytes(sparse.to_bytes())
    script = """
        sparse = bs.from_bytes(open("sparse", "rb").read())
        assert bs.from_bytes((sparse + sparse).to_bytes()).recover() == {7: 6}
        assert sparse - sparse == sparse.empty_like() != sparse
        assert main(["query", "sparse"]) == main(["merge", "sparse", "-o", "sum"]) == 0
        with pytest.raises(bs.SketchTooLargeError, match="not enough memory"):
            sparse.update_many([1, 2], [2**62, -(2**62)])  # checked on a table
        assert sparse.recover() == {7: 3}

        data = bs.RandomSubsetSums(0.0008, universe_bits=64).to_bytes()
        assert len(data) < 200
        ranks = bs.from_bytes(data)
        ranks.update(1)
        with pytest.raises(bs.SketchTooLargeError, match="not enough memory"):
            ranks.quantile(0.5)

        with pytest.raises(bs.InvalidParameterError, match="limit of 4 GiB"):
            bs.SparseSketch(50_000_000, key_type=str)
        with pytest.raises(bs.InvalidUpdateError, match="max_key_bytes is 4096"):
            bs.SparseSketch(key_type=str, max_key_bytes=4096).update_many(["k" * 10**8])
    """
    run_capped(script, tmp_path)


@capped_only
@pytest.mark.slow
def test_huge_files_and_rows_are_refused_unread(tmp_path):
    for name, start in {"zeros": b"", "padded": bs.SparseSketch().to_bytes()}.items():
        with (tmp_path / name).open("wb") as file:
            file.write(start)
            file.truncate(2**33)  # a hole, which takes no disk
    bombs = {
        "row.csv.gz": (b"a\n1\n", b"x"),
        "quote.csv.gz": (b'a\n1\n"', b"x" * 1023 + b"\n"),
        "header.csv.gz": (b"", b"x"),
        "row.jsonl.gz": (b'{"a": "', b"x"),
    }
    for name, (start, filler) in bombs.items():  # 4 GiB each
        filling = gzip.compress(filler * (2**22 // len(filler)))
        (tmp_path / name).write_bytes(gzip.compress(start) + filling * 1024)
    (tmp_path / "digits.jsonl").write_text(f'{{"a": [{"9" * 5000}]}}\n')
    (tmp_path / "deep.jsonl").write_text(f'{{"a": "x"}}\n{{"a": {"[" * 10**5}{"]" * 10**5}}}\n')
    script = f"""
        for name in ("zeros", "padded"):
            assert main(["query", name]) == 2
            with pytest.raises(bs.CorruptSketchError, match="not a stored sketch"):
                files._read(name, None, None)
        for name in {[*bombs, "digits.jsonl", "deep.jsonl"]}:
            assert main(["build", "keys", name, "--column", "a", "-o", "out"]) == 2
    """
    problems = ["not a stored sketch", "none is 8,589,934,592 bytes long"]
    problems += ["line 3: over 16,777,216 bytes", "line 3: a quote is never closed", "no column"]
    problems += ["line 1: over 16,777,216 bytes", "over 4096 bytes", "line 2"]
    for line, problem in zip(run_capped(script, tmp_path), problems, strict=True):
        assert problem in line


class Trap:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_opened_as_a_sketch(tmp_path):
    sprung, path = tmp_path / "sprung", tmp_path / "pickled.sketch"
    for thing in (Trap(sprung), bs.SparseSketch()):
        path.write_bytes(data := pickle.dumps(thing))
        for read in (
            bs.from_bytes,
            OneBitSensor.from_bytes,
            lambda _: files._read(str(path), None, None),
        ):
            with pytest.raises(bs.CorruptSketchError):
                read(data)
        assert main(["query", str(path)]) == 2
    assert not sprung.exists()


@every_case
def test_stored_files_never_go_through_pickle(case, tmp_path):
    """A profiler sees a call however its caller got hold of the function."""
    source, target = tmp_path / "in.sketch", tmp_path / "out.sketch"
    calls = []

    def store_and_load():
        source.write_bytes(case.filled(50).to_bytes())
        assert main(["merge", str(source), "-o", str(target)]) == 0
        assert files._read(str(target), None, None) == case.filled(50)

    def watch(frame, event, function):
        owner = type(getattr(function, "__self__", None)) if event == "c_call" else None
        modules = [frame.f_globals.get("__name__")]
        modules += [function.__module__, owner.__module__] if owner else []
        calls.extend(module for module in modules if "pickle" in str(module))

    store_and_load()  # the cache of compiled kernels does use pickle
    sys.setprofile(watch)
    try:
        store_and_load()
        assert calls == []
        pickle.loads(pickle.dumps(1))
        assert calls
    finally:
        sys.setprofile(None)
