import itertools
from datetime import date
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing

from beam_sketches import InvalidParameterError, SparseSketch, from_bytes
from beam_sketches.core import sketch_names
from beam_sketches.core.errors import FileError
from beam_sketches.core.group_keys import to_text
from beam_sketches.transforms import (
    MergeSketches,
    ReadSketches,
    RunningSketch,
    Sketch,
    WriteSketches,
)
from beam_sketches.transforms.storage import files
from beam_sketches.transforms.storage.names import NO_PANE, Stem, key_reader
from tests.runners import graphs
from tests.transforms.harness import STREAMING, TWO_PROCESSES, execute, run, sketch_of, timestamped
from tests.transforms.streams import Watermark, play

TEMPLATE = SparseSketch(10)


def read(pattern, flags=("--runner=FnApiRunner",)):
    return [x.value for x in execute(lambda p: p | ReadSketches(pattern), flags).outputs[0]]


def stored(folder):
    return {path.name: from_bytes(path.read_bytes()).recover() for path in folder.iterdir()}


@pytest.mark.slow
def test_shards_written_by_key_merge_to_the_whole(tmp_path):
    pairs = [("EWR", 1), ("a/../b", 2), ("EWR", 3)]
    paths = run(pairs, Sketch.PerKey(TEMPLATE) | WriteSketches(tmp_path / "new" / "s"))
    expected = {"s-EWR.sketch": {1: 1, 3: 1}, "s-a%2F..%2Fb.sketch": {2: 1}}
    assert stored(tmp_path / "new") == expected
    assert sorted(paths) == sorted(str(tmp_path / "new" / name) for name in expected)

    def build(pipeline):
        return pipeline | ReadSketches(tmp_path / "new" / "s*") | MergeSketches.Globally()

    [[merged]] = execute(build, TWO_PROCESSES).outputs
    assert merged.value.to_bytes() == sketch_of(TEMPLATE, [1, 2, 3]).to_bytes()


def test_sketches_with_no_key_each_get_a_file_and_a_second_run_replaces_them(tmp_path):
    sketches = [sketch_of(TEMPLATE, [n]) for n in (1, 2, 2)]
    run(sketches, WriteSketches(tmp_path / "s"))
    first = stored(tmp_path)
    run(sketches[::-1], WriteSketches(tmp_path / "s"))
    assert stored(tmp_path) == first
    assert sorted(list(x.recover()) for x in read(tmp_path / "*")) == [[1], [2], [2]]


def test_each_window_gets_a_file(tmp_path):
    def build(pipeline):
        events = timestamped(pipeline, [(1, 7), (61, 8)])
        windowed = events | beam.WindowInto(beam.window.FixedWindows(60))
        return windowed | Sketch.Globally(TEMPLATE) | WriteSketches(tmp_path / "s")

    execute(build)
    assert stored(tmp_path) == {
        "s-19700101T000000Z-19700101T000100Z.sketch": {7: 1},
        "s-19700101T000100Z-19700101T000200Z.sketch": {8: 1},
    }


def test_a_pattern_that_matches_nothing_fails(tmp_path):
    with pytest.raises(Exception, match="no sketch file matches"):
        read(tmp_path / "s")


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "cut.sketch").write_bytes(TEMPLATE.to_bytes()[:-1])
    with pytest.raises(Exception, match=r"cut\.sketch: the sketch is damaged"):
        read(tmp_path / "*")


@pytest.mark.parametrize(
    ("key", "key_type"),
    [
        (-7, int),
        (b"\xff/", bytes),
        (("a,b", 3, False), (str, int, bool)),
        (("", date(2025, 1, 2)), tuple[str, date]),
        (Decimal("1.10"), Decimal),
    ],
)
@pytest.mark.parametrize(("prefix", "pattern"), [("s", "s-*"), ("s", "s*"), ("", "*")])
def test_a_snapshot_is_read_with_its_key(tmp_path, key, key_type, prefix, pattern):
    stem = Stem(f"{tmp_path}/{prefix}", to_text(key), "19700101T000100Z")
    for pane in (NO_PANE, 12):
        assert key_reader(f"{tmp_path}/{pattern}", key_type)(stem.path(pane)[0]) == key


def test_keys_that_cannot_be_read_are_errors(tmp_path):
    with pytest.raises(InvalidParameterError, match=r"put a \*"):
        ReadSketches("s-a.sketch", key_type=str)
    with pytest.raises(FileError, match="not of the key_type"):
        key_reader("s-*", int)("s-a.sketch")


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("h-J*", "h-JFK-19700101T000000Z-19700101T010000Z.sketch"),
        ("h-JFK-*", "h-JFK-19700101T000000Z-19700101T010000Z.sketch"),
        ("h-JFK*", "h-JFK-19700101T000000Z.sketch"),
        ("h-JFK-*", "h-JFK-pane1.sketch"),
        ("h-JFK*", "h-JFK.sketch"),
        ("d/J*", "d/JFK.sketch"),
    ],
)
def test_a_star_that_is_not_where_the_key_starts_is_an_error(pattern, name):
    with pytest.raises(FileError, match="no key starts at the"):
        key_reader(pattern, str)(name)


TIME, SPAN = "20240101T000000Z", "99991231T000000Z-253402300800000000"
LOOKALIKES = [
    "part-00000-of-00002",
    "left-pane1",
    f"backup-{TIME}",
    TIME,
    "pane1",
    f"{TIME}-{TIME}",
]


@pytest.mark.parametrize("key", [*LOOKALIKES, "", "-", "123456789012345678", "a-20241399T000000Z"])
def test_every_key_is_read_as_it_was_written(key):
    for times, prefix, pane, number in itertools.product(
        ["", TIME, f"{TIME}-{TIME}", SPAN], ["d/s", "d/"], [NO_PANE, 3], ["", "-00001-of-00002"]
    ):
        path, _ = Stem(prefix, to_text(key), times).path(pane, number)
        assert key_reader(prefix + "*", str)(path) == key, path
        name = sketch_names.parse(path)
        assert (name.end is None, name.pane) == (not times, None if pane == NO_PANE else pane)


@pytest.mark.parametrize("key", LOOKALIKES)
def test_a_name_that_was_never_in_doubt_is_kept(key):
    assert Stem("s", key, f"{TIME}-{TIME}").path(NO_PANE)[0] == f"s-{key}-{TIME}-{TIME}.sketch"


def test_files_have_their_times_so_hours_roll_up_to_days(tmp_path, caplog):
    hours = [(3600 * hour, ("JFK", hour)) for hour in (0, 23, 24, 47)]
    hourly = Sketch.PerKey(TEMPLATE, window=beam.window.FixedWindows(3600))
    execute(lambda p: timestamped(p, hours) | hourly | WriteSketches(tmp_path / "h"))
    daily = beam.WindowInto(beam.window.FixedWindows(86_400)) | MergeSketches.PerKey()
    [days] = execute(lambda p: p | ReadSketches(tmp_path / "h-*", key_type=str) | daily).outputs
    assert [(x.window, x.value[0], sorted(x.value[1].recover())) for x in days] == [
        ((0, 86_400), "JFK", [0, 23]),
        ((86_400, 172_800), "JFK", [24, 47]),
    ]
    assert "snapshots" not in caplog.text


def test_a_job_resumes_with_the_groups_that_it_had(tmp_path, caplog):
    def job(name, time, initial=None):
        rows = [
            {"g": g, "x": x, "item": time, "at": time} for g in (None, "None") for x in (2.0, 2)
        ]
        options = {"group_by": ["g", "x"], "value": "item", "time": "at", "initial": initial}
        running = RunningSketch.PerKey(TEMPLATE, every=60, **options)
        run(rows, running | WriteSketches(tmp_path / name))

    def files(name, **options):
        return ReadSketches(tmp_path / f"{name}-*", key_type=(str, float), **options)

    job("s", 10)
    job("s", 70, files("s", latest=True))
    [found] = execute(lambda p: p | files("s")).outputs
    assert len(found) == 4
    assert {(x.time, x.value[0]): x.value[1].recover() for x in found} == {
        (time, (group, 2.0)): weights
        for time, weights in [(60, {10: 2}), (120, {10: 2, 70: 2})]
        for group in (None, "None")
    }
    assert "several snapshots of one key" in caplog.text


def test_a_key_that_looks_like_a_pane_is_not_removed(tmp_path):
    (tmp_path / "s-left-pane1.sketch").write_bytes(TEMPLATE.to_bytes())  # as a release named it
    run([("left", TEMPLATE)], WriteSketches(tmp_path / "s"))
    assert set(stored(tmp_path)) == {"s-left.sketch", "s-left-pane1.sketch"}


WINDOWS = {"fixed": beam.window.FixedWindows(60), "session": beam.window.Sessions(60)}
LATE = [[(0, 7)], Watermark(70), [(0, 8)], Watermark(80), [(0, 9)]]
MINUTE = "s-19700101T000000Z-19700101T000100Z"


def stream(folder, script, windows, mode=trigger.AccumulationMode.DISCARDING, early=None):
    def build(pipeline):
        windowed = play(pipeline, script) | beam.WindowInto(
            WINDOWS[windows],
            trigger=trigger.AfterWatermark(early, late=trigger.AfterCount(1)),
            accumulation_mode=mode,
            allowed_lateness=600,
        )
        return windowed | Sketch.Globally(TEMPLATE) | WriteSketches(folder / "s")

    return execute(build, STREAMING).outputs[0]


@pytest.mark.parametrize("windows", WINDOWS)
def test_a_replay_in_which_late_events_come_on_time_counts_them_once(tmp_path, windows):
    written = stream(tmp_path, LATE, windows)
    assert {x.window for x in written} == {(0, 60)}
    assert stored(tmp_path) == {
        f"{MINUTE}.sketch": {7: 1},
        f"{MINUTE}-pane1.sketch": {8: 1},
        f"{MINUTE}-pane2.sketch": {9: 1},
    }
    stream(tmp_path, [[(0, 7), (0, 8), (0, 9)]], windows)
    assert stored(tmp_path) == {f"{MINUTE}.sketch": {7: 1, 8: 1, 9: 1}}


ACCUMULATING = trigger.AccumulationMode.ACCUMULATING


@pytest.mark.parametrize("windows", WINDOWS)
def test_accumulating_panes_replace_one_another(tmp_path, windows):
    (tmp_path / f"{MINUTE}-pane1.sketch").write_bytes(TEMPLATE.to_bytes())
    script = [[(0, 7)], Watermark(-2), [(0, 8)], Watermark(-1), [(30, 9)]]  # a session grows
    stream(tmp_path, script, windows, ACCUMULATING, trigger.AfterCount(1))
    assert list(stored(tmp_path).values()) == [{7: 1, 8: 1, 9: 1}]


def test_the_newest_accumulating_pane_wins_in_any_order(tmp_path):
    windowing = Windowing(WINDOWS["fixed"], trigger.AfterCount(1), ACCUMULATING)
    place, panes = (False, "", "T"), [(1, b"second"), (2, b"third"), (NO_PANE, b"first")]
    each = files._WriteEachPane(str(tmp_path / "stream"), None, windowing)
    whole, state = files._WriteAllPanes(str(tmp_path / "batch"), None, windowing), Cell()
    each.start_bundle()
    whole.start_bundle()
    for pane in panes:
        list(each.process((place, pane), beam.window.IntervalWindow(0, 60), state))
    list(whole.process((place, panes)))
    assert {x.name: x.read_bytes() for x in tmp_path.iterdir()} == {
        "stream-T.sketch": b"third",
        "batch-T.sketch": b"third",
    }


def test_snapshots_are_written_behind_a_shuffle():
    pipeline = beam.Pipeline(runner="FnApiRunner")
    snapshots = pipeline | beam.Create([TEMPLATE], reshuffle=False)
    snapshots.is_bounded = False
    _ = snapshots | WriteSketches("unused")
    assert graphs.shuffles(pipeline.to_runner_api())


class Cell:
    value = None

    def read(self):
        return self.value

    def write(self, value):
        self.value = value


@pytest.mark.parametrize(
    ("newest", "panes", "left"),
    [
        pytest.param(None, [2, NO_PANE, 1], {NO_PANE, 1, 2}, id="out of order"),
        pytest.param(None, [NO_PANE, 2], {NO_PANE, 2}, id="a pane filtered out"),
        pytest.param(1, [2], {0, 1, 2}, id="restored"),
        pytest.param(None, [3], {0, 1, 2, 3}, id="updated from a job with no such state"),
    ],
)
def test_only_panes_that_this_job_cannot_have_written_are_removed(tmp_path, newest, panes, left):
    stem, state = Stem(str(tmp_path / "s"), None, "T"), Cell()
    for pane in range(5):
        Path(stem.path(pane)[0]).write_bytes(b"earlier")
    state.write(newest)
    writer = files._WriteEachPane(stem.prefix, None, Windowing(WINDOWS["fixed"]))
    for pane in panes:
        writer.start_bundle()
        element = (False, "", "T"), (pane, b"now")
        list(writer.process(element, beam.window.IntervalWindow(0, 60), state))
    assert set(map(str, tmp_path.iterdir())) == {stem.path(pane)[0] for pane in left}


def test_the_latest_snapshot_of_each_key_is_read_with_its_time(tmp_path):
    long = "k" * 229  # which fits beside whole seconds only
    snapshots = [(60, "a", 1), (120, "a", 2), (120.5, "a", 3), (60, long, 4), (30.5, long, 5)]
    snapshots += [(60, "z", 6), (253_402_214_400, "z", 7)]  # 9999-12-31
    events = [(time, (key, sketch_of(TEMPLATE, [n]))) for time, key, n in snapshots]
    execute(lambda p: timestamped(p, events) | WriteSketches(tmp_path / "s"))
    latest = ReadSketches(tmp_path / "s-*", key_type=str, latest=True)
    [found] = execute(lambda p: p | latest).outputs
    assert [(x.time, x.value[0], x.value[1].recover()) for x in found] == [
        (60, long, {4: 1}),
        (120.5, "a", {3: 1}),
        (253_402_214_400, "z", {7: 1}),
    ]
    run([("b", TEMPLATE)], WriteSketches(tmp_path / "s"))
    with pytest.raises(Exception, match="needs a time in each name"):
        execute(lambda p: p | ReadSketches(tmp_path / "s-*", latest=True))
