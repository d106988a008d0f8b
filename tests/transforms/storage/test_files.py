import apache_beam as beam
import pytest

from beam_sketches import SparseSketch, from_bytes
from beam_sketches.transforms import MergeSketches, ReadSketches, Sketch, WriteSketches
from tests.transforms.harness import TWO_PROCESSES, execute, run, sketch_of, timestamped

TEMPLATE = SparseSketch(10)


def read(pattern, flags=("--runner=FnApiRunner",)):
    return [x.value for x in execute(lambda p: p | ReadSketches(pattern), flags).outputs[0]]


def stored(folder):
    return {path.name: from_bytes(path.read_bytes()).recover() for path in folder.iterdir()}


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
