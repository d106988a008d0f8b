"""The transforms and the command on each kind of store."""

import itertools

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult, PipelineRunner

from beam_sketches import SketchStore, SparseSketch
from beam_sketches.core import paths
from beam_sketches.core.errors import FileError
from beam_sketches.transforms import ReadFromStore, ReadSketches, WriteSketches, WriteToStore
from tests.stores import disk, hdfs, s3  # noqa: F401
from tests.transforms.harness import IN_PROCESS, TWO_PROCESSES, execute, run, sketch_of, timestamped

TEMPLATE = SparseSketch(10)
ONE, TWO = (sketch_of(TEMPLATE, [n]) for n in (1, 2))
WINDOW = "19700101T000000Z-19700101T000100Z"


@pytest.fixture(params=["disk", "hdfs", pytest.param("s3", marks=pytest.mark.stores)])
def store(request):
    yield request.getfixturevalue(request.param)
    FileSystems.set_options(None)


def write(store, elements, flags=IN_PROCESS):
    return run(elements, WriteSketches(f"{store.url}/out/s"), flags + store.flags)


def read(store, pattern="out/*", flags=IN_PROCESS, **options):
    transform = ReadSketches(f"{store.url}/{pattern}", **options)
    return [x.value for x in execute(lambda p: p | transform, flags + store.flags).outputs[0]]


def test_a_second_write_replaces_the_first(store):
    write(store, [("a", ONE)])
    write(store, [("a", TWO)])
    assert store.names() == ["out/s-a.sketch"]
    assert read(store) == [TWO]


def test_keys_of_any_length_are_found_again(store):
    url = "https://shop.example/" + "a/b?c=d&" * 15
    keys = ["short", url, url + "x", "東" * 28, "é" * 3000]
    sketches = {key: sketch_of(TEMPLATE, [n]) for n, key in enumerate(keys)}
    write(store, list(sketches.items()))
    assert dict(read(store, "out/s-*", key_type=str)) == sketches
    assert len(read(store)) == len(keys)


def test_a_name_that_fits_its_store_is_not_shortened(store):
    key = "k" * ((1024 - len("out/") if store.url.startswith("s3") else 255) - len("s-.sketch"))
    assert write(store, [(key, ONE)]) == [f"{store.url}/out/s-{key}.sketch"]


def test_folders_and_their_markers_are_skipped(store):
    for name in ("out/", "out/older/"):
        store.put(name, b"")
    store.put("out/older/s.sketch", TWO.to_bytes())
    write(store, [ONE])
    assert read(store) == [ONE]
    assert paths.walk(f"{store.url}/out") == [
        f"{store.url}/out/{name}" for name in ("older/s.sketch", "s.sketch")
    ]
    assert not paths.is_folder(f"{store.url}/out/s.sketch")


def test_a_batch_removes_the_panes_and_numbers_of_an_earlier_run(store):
    kept = [f"out/s-a-{WINDOW}-notes.sketch", f"out/s-b-{WINDOW}-pane1.sketch"]
    for name in [*kept, *(f"out/s-a-{WINDOW}-{x}.sketch" for x in ("pane3", "00001-of-00002"))]:
        store.put(name, TWO.to_bytes())

    def build(pipeline):
        minutes = beam.WindowInto(beam.window.FixedWindows(60))
        return (
            timestamped(pipeline, [(1, ("a", ONE))]) | minutes | WriteSketches(f"{store.url}/out/s")
        )

    execute(build, IN_PROCESS + store.flags)
    assert store.names() == sorted([*kept, f"out/s-a-{WINDOW}.sketch"])


def test_a_store_of_sketches(store):
    url, flags = f"{store.url}/out", IN_PROCESS + store.flags
    snapshots = [(60, ("a", ONE)), (60, ("b", ONE)), (90_000, ("a", TWO))]
    [written] = execute(lambda p: timestamped(p, snapshots) | WriteToStore(url), flags).outputs
    files = [f"{store.url}/{name}" for name in store.names() if "/_store/" not in name]
    assert sorted(x.value for x in written) == files
    FileSystems.set_options(None)
    [found] = execute(lambda p: p | ReadFromStore(url, by="key", parts=2), flags).outputs
    assert [(x.time, *x.value) for x in found] == [(60, "b", ONE), (90_000, "a", TWO)]
    assert SketchStore(url).select(at=60).sketches() == {(): ONE + ONE}


def test_the_folders_in_a_folder(store):
    for name in ("out/a/1", "out/a/deep/2", "out/b/3", "out/file", "outside/c/4"):
        store.put(name, b"x")
    paths.use_options(PipelineOptions(store.flags))
    assert paths.folders_in(f"{store.url}/out") == [f"{store.url}/out/{x}" for x in "ab"]
    assert paths.folders_in(f"{store.url}/missing") == []


@pytest.fixture
def s3_calls(monkeypatch):
    """The operation and the answer of each call to S3."""
    from botocore.client import BaseClient

    calls, call = [], BaseClient._make_api_call

    def noted(client, operation, arguments):
        calls.append((operation, answer := call(client, operation, arguments)))
        return answer

    monkeypatch.setattr(BaseClient, "_make_api_call", noted)
    return calls


@pytest.mark.stores
@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_an_object_is_uploaded_once(store, s3_calls):
    paths.use_options(PipelineOptions(store.flags))
    s3_calls.clear()
    paths.replace(f"{store.url}/s.sketch", b"x")
    uploading = ["CreateMultipartUpload", "UploadPart", "CompleteMultipartUpload"]
    assert [operation for operation, _ in s3_calls] == uploading


@pytest.mark.stores
@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_the_latest_files_are_found_without_listing_the_history(store, s3_calls):
    last_days = {"ATL": 3, "paused": 1, "released-20240101Tx": 1, "released-20240102Tx": 2}
    for key, last in last_days.items():
        for day, hour in itertools.product(range(1, last + 1), range(10 if key == "ATL" else 1)):
            sketch = sketch_of(TEMPLATE, [100 * day + hour])
            store.put(f"out/s-{key}-2024010{day}T0{hour}0000Z.sketch", sketch.to_bytes())
    store.put("out/s-older/s-ATL-20250101T000000Z.sketch", b"in another folder")

    def latest():
        found = read(store, "out/s-*", key_type=str, latest=True)
        return sorted((key, *sketch.recover()) for key, sketch in found)

    expected = sorted((key, 100 * day + 9 * (key == "ATL")) for key, day in last_days.items())
    assert latest() == expected
    listed = {x["Key"] for _, answer in s3_calls for x in answer.get("Contents", ())}
    assert sum("s-ATL" in name for name in listed) == 10

    # In a listing by days, this key looks like an old day of the key ATL.
    events = [(60, ("ATL-20230101Tx", ONE))]
    write = WriteSketches(f"{store.url}/out/s")
    execute(lambda p: timestamped(p, events) | write, IN_PROCESS + store.flags)
    assert latest() == sorted([*expected, ("ATL-20230101Tx", 1)])


@pytest.mark.parametrize("store", ["hdfs"], indirect=True)
def test_a_replacement_that_fails_keeps_the_old_file(store, monkeypatch):
    write(store, [ONE])
    rename, calls = FileSystems.rename, []

    def third_fails(sources, targets):
        calls.append(sources)
        if len(calls) == 3:
            raise OSError("the name node is away")
        rename(sources, targets)

    monkeypatch.setattr(FileSystems, "rename", third_fails)
    with pytest.raises(FileError, match="name node is away"):
        paths.replace(f"{store.url}/out/s.sketch", TWO.to_bytes())
    assert (store.names(), read(store)) == (["out/s.sketch"], [ONE])


@pytest.mark.stores
@pytest.mark.parametrize("store", ["hdfs", "s3"], indirect=True)
def test_other_processes_get_the_options(store):
    write(store, [("a", ONE)], TWO_PROCESSES)
    assert read(store, flags=TWO_PROCESSES) == [ONE]


def test_the_command(store, command):
    flags, url = " ".join(store.flags), store.url
    store.put("in/a.csv", b"id\n1\n2\n2\n")
    for name in "ab":
        FileSystems.set_options(None)
        command.run(f"build keys {url}/in/*.csv --column id -o {url}/in/{name}.sketch {flags}")
    FileSystems.set_options(None)
    command.run(f"merge {url}/in/*.sketch -o {url}/in/both {flags}")
    FileSystems.set_options(None)
    answer = command.json(f"query {url}/in/both {flags}")["keys"]
    assert {row["key"]: row["weight"] for row in answer} == {1: 2, 2: 4}
    assert "--s3_typo" in command.error(f"query {url}/in/both {flags} --s3_typo=1")


class ElsewhereRunner(PipelineRunner):
    """Succeeds, and leaves this disk alone, as a cluster does."""

    def run_pipeline(self, pipeline, options):
        return PipelineResult("DONE")


@pytest.mark.parametrize("old", [None, ONE])
def test_a_remote_build_never_reports_an_old_local_file(command, tmp_path, old):
    (tmp_path / "a.csv").write_text("id\n2\n")
    if old is not None:
        (tmp_path / "out").write_bytes(old.to_bytes())
    error = command.error(
        f"build keys a.csv --column id -o out --runner {__name__}.ElsewhereRunner"
    )
    assert "give -o a URL" in error
