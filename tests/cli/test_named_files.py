"""What the names that WriteSketches gives mean to ``query`` and ``merge``."""

from beam_sketches import SparseSketch
from tests.cli.test_stored_sketches import store


def keys(command, arguments):
    return {row["key"]: row["weight"] for row in command.json(f"query {arguments}")["keys"]}


def test_only_each_keys_latest_snapshot_counts(command):
    for name, active in (("a-1", [1, 2]), ("a-2", [2]), ("a-3", [2, 3]), ("b-1", [9])):
        store(f"s-{name[:2]}2024010{name[2]}T000000Z.sketch", SparseSketch(), active)
    assert keys(command, "s-*") == {2: 1, 3: 1, 9: 1}
    assert "left out 2 earlier snapshots" in command.notes
    assert keys(command, "s-* --add-all") == {1: 1, 2: 3, 3: 1, 9: 1}
    command.run("merge s-a-* --minus s-a-20240101T000000Z.sketch -o change")
    assert keys(command, "change") == {1: -1, 3: 1}


def test_equal_files_get_one_warning_at_most(command):
    for minute in range(30):
        times = f"20240101T00{minute:02}00Z-20240101T00{minute + 1:02}00Z"
        store(f"h-{times}.sketch", SparseSketch(), [1])
        store(f"copy{minute}", SparseSketch(), [1])
    assert (keys(command, "h-*"), command.notes) == ({1: 30}, "")
    assert keys(command, "copy*") == {1: 30}
    [warning] = command.notes.splitlines()
    assert "identical, as are 28 more pairs" in warning


def test_files_that_may_share_events_are_added_with_a_warning(command):
    hour = "20240101T000000Z-20240101T010000Z"
    store(f"p-{hour}-pane0.sketch", SparseSketch(), [1])
    store(f"p-{hour}.sketch", SparseSketch(), [2])
    assert keys(command, "p-*") == {1: 1, 2: 1}
    assert "accumulating panes" in command.notes
    store(f"w-{hour}.sketch", SparseSketch(), [1])
    store("w-20240101T003000Z-20240101T013000Z.sketch", SparseSketch(), [2])
    assert keys(command, "w-*") == {1: 1, 2: 1}
    assert "overlap in time" in command.notes
