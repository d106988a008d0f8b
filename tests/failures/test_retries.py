"""Work that is done twice counts once, on a local disk and in an object store."""

import errno
import io
from typing import ClassVar

import apache_beam as beam
import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

from beam_sketches import SparseSketch, from_bytes
from beam_sketches.cli import main
from beam_sketches.transforms import ReadSketches, Sketch, WriteSketches
from tests.transforms.harness import IN_PROCESS, execute, run, sketch_of, timestamped

TEMPLATE = SparseSketch(10)
SHARDS = [sketch_of(TEMPLATE, [n]) for n in (1, 2, 2, 3)]


class Store(LocalFileSystem):
    """An object store in memory. As in real ones, a rename is a copy and then a delete."""

    objects: ClassVar[dict] = {}
    fault = None

    @classmethod
    def scheme(cls):
        return "store"

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def has_dirs(self):
        return False

    def _list(self, prefix):
        found = [(name, x) for name, x in self.objects.items() if name.startswith(prefix)]
        return [FileMetadata(name, len(data)) for name, data in found]

    def exists(self, path):
        return path in self.objects

    def metadata(self, path):
        return FileMetadata(path, len(self.objects[path]))

    def open(self, path, *_, **__):
        return io.BytesIO(self.objects[path])

    def create(self, path, *_, **__):
        return Upload(path)

    def rename(self, sources, targets):
        self.objects[targets[0]] = self.objects[sources[0]]
        self.delete(sources)

    def delete(self, paths):
        if self.fault == "cut off":
            raise OSError(errno.ENETDOWN, "cut off")
        del self.objects[paths[0]]


class Upload(io.BytesIO):
    def __init__(self, path):
        self._path = path

    def write(self, data):
        Store.objects[self._path] = data[:10] if Store.fault == "full" else data
        if Store.fault == "full":
            raise OSError(errno.ENOSPC, "over quota")


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(Store, "objects", {})
    monkeypatch.setattr(Store, "fault", None)
    return Store


def recovered(pattern):
    [shards] = execute(lambda p: p | ReadSketches(pattern)).outputs
    return sorted(list(shard.value.recover().items()) for shard in shards)


def test_replayed_bundles_replace_their_own_files(tmp_path):
    log = tmp_path / "log"

    def note(path):
        with open(log, "a") as file:
            print(path, file=file)

    def build(pipeline):
        events = [(1, ("a", 7)), (2, ("a", 7)), (3, ("b", 8)), (61, ("a", 9))]
        windowed = timestamped(pipeline, events) | beam.WindowInto(beam.window.FixedWindows(60))
        return (
            windowed | Sketch.PerKey(TEMPLATE) | WriteSketches(tmp_path / "out/s") | beam.Map(note)
        )

    execute(build, [*IN_PROCESS, "--direct_runner_bundle_repeat=2"])
    assert len(log.read_text().splitlines()) == 3 * 3
    assert len(list((tmp_path / "out").iterdir())) == 3
    assert recovered(tmp_path / "out/*") == [[(7, 2)], [(8, 1)], [(9, 1)]]


def test_a_job_that_failed_half_way_can_run_again(tmp_path):
    def fail(_):
        raise RuntimeError("the worker is lost")

    with pytest.raises(Exception, match="the worker is lost"):
        run(SHARDS, WriteSketches(tmp_path / "s") | beam.Map(fail))
    assert 0 < len(list(tmp_path.iterdir())) < len(SHARDS)
    run(SHARDS[::-1], WriteSketches(tmp_path / "s"))
    assert recovered(tmp_path / "*") == [[(1, 1)], [(2, 1)], [(2, 1)], [(3, 1)]]


def test_a_failed_upload_leaves_only_the_old_object(store, tmp_path, capsys):
    run(SHARDS[:1], WriteSketches("store://b/s"))
    store.fault = "full"
    with pytest.raises(Exception, match="over quota"):
        run(SHARDS[1:2], WriteSketches("store://b/s"))
    (tmp_path / "new").write_bytes(SHARDS[1].to_bytes())
    assert main(["merge", f"{tmp_path}/new", "-o", "store://b/s.sketch"]) == 2
    assert "store://b/s.sketch: over quota" in capsys.readouterr().err
    assert store.objects == {"store://b/s.sketch": SHARDS[0].to_bytes()}


def test_a_whole_copy_left_by_a_broken_rename_is_not_counted(store, tmp_path):
    store.fault = "cut off"
    with pytest.raises(Exception, match="cut off"):
        run(SHARDS[:1], WriteSketches("store://b/s"))
    store.fault = None
    run(SHARDS[:1], WriteSketches("store://b/s"))
    assert list(store.objects.values()) == 2 * [SHARDS[0].to_bytes()]
    assert recovered("store://b/*") == [[(1, 1)]]
    assert main(["merge", "store://b/*", "-o", f"{tmp_path}/total"]) == 0
    assert from_bytes((tmp_path / "total").read_bytes()) == SHARDS[0]
