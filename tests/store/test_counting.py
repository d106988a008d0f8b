"""Each event counts once, whatever the writer went through."""

import random
import shutil

import pyarrow as pa
import pytest

from beam_sketches import IncompatibleSketchError, InvalidParameterError, SketchStore
from beam_sketches.store.writing import write_files
from tests.store.stores import HOUR, Job, all_events, at, events, moment, window


def stream_with_restores(rng, accumulates, time):
    """The rows that a runner writes for one key and window, if it goes back to checkpoints.

    Also the number of events. Every attempt cuts its panes afresh, and the last one ends.
    """
    job, tables, total = Job("", accumulates=accumulates), [], rng.randint(1, 12)
    checkpoint = 0, 0  # events read, and the next pane
    for restores_left in reversed(range(rng.randint(1, 4))):
        done, pane = checkpoint
        while done < total and not (restores_left and rng.random() < 0.2):
            upto = rng.randint(done + 1, min(done + 4, total))
            tables.append(job.rows(("oslo", time, range(0 if accumulates else done, upto), pane)))
            done, pane = upto, pane + 1
            if rng.random() < 0.25:
                checkpoint = done, pane
        if restores_left and rng.random() < 0.4:  # a new job: from a savepoint, or from the start
            job = Job("", accumulates=accumulates)
            checkpoint = rng.choice([checkpoint, (0, 0)])
    return tables, total


@pytest.mark.parametrize("accumulates", [False, True])
def test_replays_that_cut_other_panes_count_each_event_once(accumulates):
    rng, tables, expected = random.Random(1), [], {}
    for hour in range(120):
        written, total = stream_with_restores(rng, accumulates, window(hour))
        tables += written + rng.sample(written, len(written) // 3)  # retries write copies
        expected[at(hour),] = list(range(total))
    rng.shuffle(tables)
    assert events(SketchStore(pa.concat_tables(tables)).select(every=HOUR)) == expected


def test_shards_add_and_a_shard_that_runs_again_does_not(tmp_path):
    first = Job(tmp_path)
    first.write(("oslo", window(0), [1], 0), ("oslo", window(0), [2], 1), ("oslo", window(1), [3]))
    Job(tmp_path, "west").write(("oslo", window(0), [1]))
    Job(tmp_path).write(("oslo", window(0), [1, 2]))
    first.write(("oslo", window(0), [9], 2))  # a worker of the old run is still alive
    store = SketchStore(tmp_path)
    assert events(store.select(by="shard")) == {("east",): [1, 2, 3], ("west",): [1]}
    assert all_events(store) == [1, 1, 2, 3]


def test_a_new_run_replaces_higher_panes_even_if_the_lower_never_arrived(tmp_path):
    Job(tmp_path).write(("oslo", None, [2], 1))
    Job(tmp_path).write(("oslo", None, [1, 2], 0))
    assert all_events(SketchStore(tmp_path)) == [1, 2]


def test_a_retry_writes_the_same_file_and_a_copy_counts_once(tmp_path):
    rows = Job(tmp_path).rows(("oslo", window(0), [1]), ("oslo", window(0), [2]))
    [path] = write_files(str(tmp_path), rows)
    assert write_files(str(tmp_path), rows) == [path]
    shutil.copy(path, path[:-40] + "0" * 32 + ".parquet")
    assert all_events(SketchStore(tmp_path)) == [1, 2]


@pytest.mark.parametrize("accumulates", [False, True])
def test_panes_out_of_order_with_no_sign_of_a_replay_are_refused(tmp_path, accumulates):
    job = Job(tmp_path, accumulates=accumulates)
    job.write(("oslo", window(0), [2], 1), ("rome", window(0), [7]))
    job.write(("oslo", window(0), [1], 0))
    store = SketchStore(tmp_path)
    with pytest.raises(IncompatibleSketchError, match=r"oslo.*out of order.*run the shard again"):
        all_events(store)
    assert all_events(store, where={"city": "rome"}) == [7]
    Job(tmp_path).write(("oslo", window(0), [1, 2]))
    assert all_events(store) == [1, 2, 7]


def test_a_session_that_grew_holds_its_earlier_self(tmp_path):
    job = Job(tmp_path, accumulates=True)
    job.write(("oslo", window(22), [1]), ("rome", window(22.5), [5]))
    job.write(("oslo", window(25), [2]))
    job.write(("oslo", window(22, 4), [1, 2, 3]))
    assert all_events(SketchStore(tmp_path)) == [1, 2, 3, 5]
    job.write(("oslo", window(23), [4]))  # the session was written before it, so cannot hold it
    with pytest.raises(InvalidParameterError, match="overlap"):
        all_events(SketchStore(tmp_path))


def test_sliding_windows_are_asked_one_at_a_time(tmp_path):
    Job(tmp_path).write(*[("oslo", window(h, 3), range(h, h + 3)) for h in range(20, 28)])
    Job(tmp_path).write(("rome", window(20, 3), [99]))
    store = SketchStore(tmp_path)
    for arguments in {}, {"start": at(20), "end": at(26)}, {"every": "day"}:
        with pytest.raises(InvalidParameterError, match=r"overlap.*one window, as with start="):
            all_events(store, **arguments)
    assert all_events(store, start=at(22), end=at(25)) == [22, 23, 24]
    each = events(store.select({"city": "oslo"}, every="window", start=at(26)))
    assert each == {(at(26), at(29)): [26, 27, 28], (at(27), at(30)): [27, 28, 29]}


def test_a_shard_that_runs_again_with_other_windows_is_refused(tmp_path):
    Job(tmp_path).write(("oslo", window(30), [1]))
    Job(tmp_path, "west").write(("oslo", window(0, 48), [2]))
    assert all_events(SketchStore(tmp_path)) == [1, 2]
    Job(tmp_path).write(("oslo", window(0, 48), [1]))
    with pytest.raises(InvalidParameterError, match="overlap"):
        all_events(SketchStore(tmp_path))


@pytest.mark.parametrize("stored", [window(23, 2), window(-100, 125)])
def test_a_range_or_a_period_that_cuts_a_window_says_what_to_ask(tmp_path, stored):
    Job(tmp_path).write(("oslo", stored, [1]))
    store = SketchStore(tmp_path)
    with pytest.raises(InvalidParameterError, match='or start="2024-03-02T01:00:00Z"'):
        all_events(store, start=at(24), end=at(48))
    with pytest.raises(InvalidParameterError, match='or end="2024-03-02T01:00:00Z"'):
        all_events(store, end=at(24))
    with pytest.raises(InvalidParameterError, match="a period ends at"):
        all_events(store, every="day")
    assert all_events(store, start=at(25), end=at(48)) == []


def test_one_store_holds_one_sort_of_row(tmp_path):
    Job(tmp_path).write(("oslo", window(0), [1]))
    for time in moment(1), None:
        with pytest.raises(IncompatibleSketchError, match="a store of their own"):
            Job(tmp_path).write(("oslo", time, [1]))
    with pytest.raises(InvalidParameterError, match="give it as end="):
        all_events(SketchStore(tmp_path), at=at(1))


def test_rows_with_no_identity_all_count():
    rows = Job("").rows(("oslo", window(0), [1])).select([0, 1, 2, 3])
    for table in rows, rows.select(["sketch"]):
        assert all_events(SketchStore(pa.concat_tables([table, table]))) == [1, 1]
