"""Upkeep changes no answer: when it ends, when it is killed, and beside readers and writers."""

import itertools
import shutil
import threading

import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import IncompatibleSketchError, InvalidParameterError, SketchStore
from beam_sketches.core import paths
from beam_sketches.store import notes, writing
from beam_sketches.store.rows import now
from beam_sketches.store.writing import write_files
from tests.store.stores import Job, all_events, at, events, moment, parquet_files, window
from tests.stores import hdfs, s3  # noqa: F401

DAYS = {(at(0),): [1, 2, 3, 4, 5, 6, 7], (at(24),): [8, 9, 10], (at(48),): [11]}


def write_windows(root):
    """DAYS, through a replay, accumulating panes and a second run. Returns the jobs."""
    east, west = Job(root), Job(root, "west", accumulates=True)
    east.write(("oslo", window(1), [1], 0), ("rome", window(2), [4]), ("oslo", window(30), [99]))
    east.write(("oslo", window(1), [2], 1))
    east.write(("oslo", window(1), [3], 2))
    east.write(("oslo", window(1), [2, 3], 1), ("oslo", window(5), [5]))
    west.write(("oslo", window(1), [6], 0), ("oslo", window(47, 2), []))
    west.write(("oslo", window(1), [6, 7], 1), ("oslo", window(25), [10]))
    Job(root).write(("oslo", window(30), [8, 9]), ("oslo", window(50), [11]))
    return east, west


def by_day(root, first=0):
    """The west has a window from hour 47 to 49, which fits in no day, so it is asked apart."""
    store = SketchStore(root)
    found = events(store.select({"shard": "east"}, every="day", start=at(first)))
    west = all_events(store, where={"shard": "west"}, start=at(first))
    return found, west


def write_snapshots(root):
    job = Job(root)
    job.write(("paused", moment(1), [1]), ("busy", moment(1), [10]))
    job.write(("paused", moment(2), [99]), ("busy", moment(2), [11]))
    job.write(("paused", moment(2), [2]))
    for hour in 25, 26, 49:
        job.write(("busy", moment(hour), [hour]))


def states(root):
    return [all_events(SketchStore(root), at=at(hour)) for hour in (25.5, 26, 100)]


OPERATIONS = {
    "compact": (write_windows, lambda x: x.compact(), by_day),
    "roll up": (write_windows, lambda x: x.roll_up("day", before=at(60)), by_day),
    "expire": (write_windows, lambda x: x.expire(at(26)), lambda root: by_day(root, 26)),
    "compact snapshots": (write_snapshots, lambda x: x.compact(), states),
    "expire snapshots": (write_snapshots, lambda x: x.expire(at(25.5)), states),
}


class KilledError(BaseException):
    pass


def before_each_change(monkeypatch, action):
    for name in "replace", "remove":
        real = getattr(paths, name)
        monkeypatch.setattr(paths, name, lambda *x, real=real: (action(), real(*x)))


def stored_rows(root):
    return sum(pq.read_metadata(file).num_rows for file in parquet_files(root))


@pytest.mark.parametrize("name", OPERATIONS)
def test_killed_at_any_step_it_changes_no_answer_and_can_run_again(tmp_path, monkeypatch, name):
    write, operate, answers = OPERATIONS[name]
    write(original := tmp_path / "original")
    expected, rows_left = answers(original), set()
    for survived in itertools.count():
        root, steps = shutil.copytree(original, tmp_path / str(survived)), iter(range(survived))

        def step(steps=steps):
            if next(steps, None) is None:
                raise KilledError

        with monkeypatch.context() as patch:
            before_each_change(patch, step)
            try:
                operate(SketchStore(root))
                break
            except KilledError:
                pass
        assert answers(root) == expected
        operate(SketchStore(root))
        SketchStore(root).compact()  # a kill may leave copies
        assert answers(root) == expected
        rows_left.add(stored_rows(root))
    assert answers(root) == expected
    assert survived >= 4
    assert stored_rows(root) < stored_rows(original)
    assert operate(SketchStore(root)) == ([], [])
    SketchStore(root).compact()
    assert rows_left == {stored_rows(root)}


def test_an_expired_time_is_gone_at_once_and_a_backfill_is_not(tmp_path, monkeypatch):
    write_windows(tmp_path)
    store, seen = SketchStore(tmp_path), []
    with monkeypatch.context() as patch:
        before_each_change(patch, lambda: seen.append(all_events(store)))
        store.expire(at(26))
    assert seen == [list(range(1, 12))] + [[8, 9, 11]] * (len(seen) - 1)
    Job(tmp_path).write(("oslo", window(1), [1]))
    assert all_events(store) == [1, 8, 9, 11]


def test_expiry_keeps_a_paused_key_and_refuses_the_states_that_it_dropped(tmp_path):
    write_snapshots(tmp_path)
    store = SketchStore(tmp_path)
    store.expire(at(48))
    assert (all_events(store, at=at(48)), all_events(store)) == ([2, 26], [2, 49])
    assert events(store.select(every="day")) == {(at(24),): [2, 26], (at(48),): [2, 49]}
    with pytest.raises(InvalidParameterError, match="before 2024-03-03T00:00:00Z have expired"):
        all_events(store, at=at(47))
    with pytest.raises(InvalidParameterError, match="in the future"):
        store.expire("9000-01-01")
    with pytest.raises(InvalidParameterError, match="only windows"):
        store.roll_up("day", before=at(48))


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_reader_between_whose_steps_upkeep_runs(tmp_path, monkeypatch, name):
    write, operate, answers = OPERATIONS[name]
    write(original := tmp_path / "original")
    expected, real = answers(original), paths.reading
    for opened in range(4):
        root, calls = shutil.copytree(original, tmp_path / str(opened)), itertools.count()

        def reading(path, root=root, calls=calls, opened=opened):
            if next(calls) == opened:
                assert operate(SketchStore(root)).deleted
            return real(path)

        monkeypatch.setattr(paths, "reading", reading)
        assert answers(root) == expected


def test_a_listing_that_misses_both_the_old_files_and_the_new(tmp_path, monkeypatch):
    write_windows(tmp_path)
    real, raced = notes.files_in, []

    def files_in(folder):
        if raced or not folder.endswith("2024-03-01"):
            return real(folder)
        raced.append(True)
        SketchStore(tmp_path).compact()
        return []

    monkeypatch.setattr(notes, "files_in", files_in)
    assert all_events(SketchStore(tmp_path), start=at(0), end=at(24)) == DAYS[at(0),]
    assert raced


def test_writes_that_come_after_compaction(tmp_path):
    east, west = write_windows(tmp_path)
    SketchStore(tmp_path).compact()
    assert len(parquet_files(tmp_path)) == 3
    east.write(("oslo", window(1), [2, 3, 20], 1))
    west.write(("oslo", window(1), [6, 7, 21], 0))  # only the emptied pane 0 shows it is a replay
    assert all_events(SketchStore(tmp_path), end=at(24)) == [*DAYS[at(0),], 20, 21]


def test_writes_that_come_after_a_roll_up(tmp_path):
    store, job = SketchStore(tmp_path), Job(tmp_path)
    first = job.rows(("oslo", window(1), [1]), ("oslo", window(30), [2]))
    write_files(str(tmp_path), first)
    store.roll_up("day", before=at(1000))
    store.roll_up("month", before=at(1000))
    assert events(store.select(every="window")) == {(at(0), at(31 * 24)): [1, 2]}
    assert store.roll_up("day", before=at(1000)) == ([], [])
    with pytest.raises(InvalidParameterError, match="cannot be split"):
        all_events(store, end=at(24))

    write_files(str(tmp_path), first)  # a slow retry
    job.write(("oslo", window(1), [3], 1), ("oslo", window(2), [4]))  # a late pane, a late window
    assert all_events(store) == all_events(SketchStore(pq.read_table(tmp_path))) == [1, 2, 3, 4]

    again = Job(tmp_path)
    again.write(("oslo", window(1), [1, 3]))
    with pytest.raises(IncompatibleSketchError, match=r"rolled up.*run the shard again"):
        all_events(store)
    again.write(("oslo", window(30), [2, 5]))
    assert all_events(store) == [1, 2, 3, 4, 5]
    store.roll_up("month", before=at(1000))
    assert (all_events(store), stored_rows(tmp_path)) == ([1, 2, 3, 4, 5], 1)


def test_a_roll_up_in_a_time_zone_takes_only_periods_that_have_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "FILE_BYTES", 3000)
    Job(tmp_path).write(*[("oslo", window(hour), [hour]) for hour in range(60)])
    store = SketchStore(tmp_path)
    store.roll_up("day", before=at(57), time_zone="Asia/Tokyo")
    expected = {(at(x), at(x + 24)): list(range(max(x, 0), x + 24)) for x in (-9, 15)}
    expected |= {(at(x), at(x + 1)): [x] for x in range(39, 60)}
    assert events(store.select(every="window")) == expected


def test_sliding_windows_are_not_rolled_up(tmp_path):
    Job(tmp_path).write(("oslo", window(1, 2), [1]), ("oslo", window(2, 2), [1]))
    with pytest.raises(InvalidParameterError, match="overlap"):
        SketchStore(tmp_path).roll_up("day", before=at(48))


def test_a_writer_a_reader_and_two_upkeeps_at_once(tmp_path):
    job, store, total, failures = Job(tmp_path), SketchStore(tmp_path), 40, []
    job.write(("oslo", window(0), [0]))
    written = [1]

    def write():
        for event in range(1, total):
            job.write(("oslo", window(3 * event), [event]))
            written[0] = event + 1

    def read():
        least, found = written[0], all_events(store)
        assert len(found) == len(set(found))
        assert found[:least] == list(range(least))

    def repeat(action):
        try:
            while writer.is_alive():
                action()
        except Exception as error:
            failures.append(error)

    writer = threading.Thread(target=write)
    actions = read, store.compact, lambda: store.roll_up("day", before=at(1000))
    threads = [writer, *(threading.Thread(target=repeat, args=[x]) for x in actions)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert failures == []
    assert all_events(store) == list(range(total))


def test_a_roll_up_does_not_bring_back_what_a_killed_expiry_left(tmp_path):
    Job(tmp_path).write(("oslo", window(1), [1]), ("oslo", window(5), [2]))
    notes.Notes.read(str(tmp_path)).add_expiry(notes.Expiry(moment(3), now()))
    SketchStore(tmp_path).roll_up("day", before=at(24))
    assert all_events(SketchStore(tmp_path)) == [2]


@pytest.mark.parametrize("system", ["hdfs", pytest.param("s3", marks=pytest.mark.stores)])
def test_upkeep_through_beams_file_systems_under_a_reader(request, system, monkeypatch):
    server = request.getfixturevalue(system)
    paths.use_options(PipelineOptions(server.flags))
    request.addfinalizer(lambda: FileSystems.set_options(None))
    root, real, calls = f"{server.url}/store", paths.reading, itertools.count()
    for hour in 1, 2, 25:
        Job(root).write(("oslo", window(hour), [hour]))
    store = SketchStore(root)

    def reading(path):
        if next(calls) == 0:
            store.compact()
            store.roll_up("day", before=at(48))
        return real(path)

    monkeypatch.setattr(paths, "reading", reading)
    assert events(store.select(every="window")) == {(at(0), at(24)): [1, 2], (at(24), at(48)): [25]}
    store.expire(at(24))
    assert (all_events(store, start=at(0), end=at(48)), store.size().files) == ([25], 1)
