"""The state at a moment: each series' latest snapshot, however long it has paused."""

import random
import shutil

import pyarrow.parquet as pq
import pytest

from beam_sketches import InvalidParameterError, SketchStore
from beam_sketches.core import paths
from beam_sketches.store.layout import LATEST
from tests.store.stores import Job, all_events, at, events, moment


def write_history(root, seed=0):
    """Returns {(shard, city): {hour: the snapshot's one event}}."""
    rng, history = random.Random(seed), {}
    jobs = {shard: Job(root, shard) for shard in ("east", "west")}
    lives = {(x, city): sorted(rng.sample(range(200), 2)) for x in jobs for city in range(5)}
    for hour in range(0, 200, 6):
        for shard, job in jobs.items():
            rows = []
            for city in range(5):
                first, last = lives[shard, city]
                if first <= hour <= last and rng.random() < 0.5:
                    history.setdefault((shard, city), {})[hour] = event = rng.getrandbits(40)
                    rows.append((city, moment(hour), [event]))
            job.write(*rows)
    return history


def state(history, hour):
    found = {}
    for (_, city), snapshots in history.items():
        if earlier := [x for x in snapshots if x <= hour]:
            found.setdefault((city,), []).append(snapshots[max(earlier)])
    return {key: sorted(values) for key, values in found.items()}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root = tmp_path_factory.mktemp("snapshots")
    return root, write_history(root)


@pytest.mark.parametrize("form", ["folder", "folder with no index", "table"])
def test_the_state_at_any_moment(written, form, tmp_path):
    root, history = written
    if form == "folder with no index":
        root = shutil.copytree(root, tmp_path / "copy", ignore=shutil.ignore_patterns("_store"))
    store = SketchStore(pq.read_table(root) if form == "table" else root)
    for hour in -1, 30, 47.5, 48, 96, 131, 500:
        assert events(store.select(at=at(hour), by="city")) == state(history, hour)
    assert events(store.select(by="city")) == state(history, 500)
    daily = events(store.select(by="city", every="day", start=at(96), end=at(240)))
    assert daily == {
        (*key, at(hour)): found
        for hour in range(96, 240, 24)
        for key, found in state(history, hour + 24).items()
    }


def test_parts_by_key_add_up_to_the_whole(written):
    root, history = written
    parts = [events(x) for x in SketchStore(root).select(by="city", at=at(120)).split(3)]
    assert sum(map(bool, parts)) > 1
    assert sorted(item for part in parts for item in part.items()) == sorted(
        state(history, 120).items()
    )


def test_a_paused_key_is_in_every_period_up_to_the_last_snapshot_of_any_key(tmp_path):
    Job(tmp_path).write(("paused", moment(1), [1]), ("busy", moment(72), [2]))
    picked = SketchStore(tmp_path).select({"city": "paused"}, every="day")
    expected = {(at(hour),): [1] for hour in (0, 24, 48)}
    assert events(picked) == expected
    assert [found for found in map(events, picked.split(3)) if found] == [expected]


def test_snapshots_never_add(written):
    with pytest.raises(InvalidParameterError, match=r"do not add.*at="):
        all_events(SketchStore(written[0]), start=at(0), end=at(48))


def test_the_latest_state_lists_and_reads_only_the_days_of_last_snapshots(tmp_path, monkeypatch):
    job = Job(tmp_path)
    job.write(("paused", moment(24), [1]))
    for day in range(40):
        job.write(("busy", moment(24 * day), [100 + day]))
    assert len(list((tmp_path / "_store").iterdir())) <= 17
    touched = []
    for name in "walk", "reading":
        real = getattr(paths, name)
        monkeypatch.setattr(paths, name, lambda x, real=real: touched.append(x) or real(x))
    assert all_events(SketchStore(tmp_path)) == [1, 139]
    folders = {x.removeprefix(str(tmp_path)).strip("/").split("/")[0] for x in touched}
    assert folders == {"_store", "snapshot_day=2024-03-02", "snapshot_day=2024-04-09"}
    touched.clear()
    assert all_events(SketchStore(tmp_path), at=at(24 * 30), where={"city": "busy"}) == [130]
    assert sum(x.endswith(".parquet") for x in touched) == 1


def test_a_replayed_snapshot_replaces_the_first_and_the_end_of_time_is_read(tmp_path):
    job = Job(tmp_path)
    job.write(("oslo", moment(1), [1], 5))
    job.write(("oslo", moment(1), [1, 2], 3), ("rome", LATEST, [3]))
    assert all_events(SketchStore(tmp_path), at=at(1)) == [1, 2]
    assert all_events(SketchStore(tmp_path)) == [1, 2, 3]
