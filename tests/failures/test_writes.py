"""A write that dies or runs out of room leaves the old file, and nothing that counts as a shard."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from beam_sketches import from_bytes
from beam_sketches.cli import main
from beam_sketches.transforms import ReadSketches
from tests.failures.writers import KEYS, ROOM, WRITERS, prepare, sketch_of
from tests.transforms.harness import execute

OLD = sketch_of([]).to_bytes()

every_writer = pytest.mark.parametrize(
    "writer", ["merge", pytest.param("build", marks=pytest.mark.slow), "transform"]
)

# Mounts a small disk over the folder, and afterwards copies out what is on it.
ON_A_SMALL_DISK = f"""
folder=$1; shift
cp -a "$folder" "$folder.before"
mount -t tmpfs -o size={ROOM} tmpfs "$folder" && cp -a "$folder.before/." "$folder" || exit 99
"$@"; status=$?
cp -a "$folder" "$folder.after"
exit $status
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "s.sketch").write_bytes(OLD)
    return tmp_path / "out"


def write(writer, folder, fate, within=()):
    command = [*within, sys.executable, "-m", "tests.failures.writers", writer, folder, fate]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_reported(writer, result, reason):
    assert result.returncode == (1 if writer == "transform" else 2), result.stderr
    assert reason in result.stderr
    if writer != "transform":
        assert result.stderr.splitlines()[-1].endswith(f"s.sketch: {reason}")
        assert "Traceback" not in result.stderr


@every_writer
def test_a_killed_write_leaves_the_old_file_and_a_second_run_the_new(writer, folder, tmp_path):
    assert write(writer, folder, "killed").returncode == -signal.SIGXFSZ
    left = contents(folder)
    assert left.pop("s.sketch") == OLD
    assert list(left.values()) == [sketch_of(KEYS).to_bytes()[:ROOM]]

    prepare(tmp_path)
    assert WRITERS[writer](tmp_path, folder) == 0
    [shards] = execute(lambda p: p | ReadSketches(folder / "*")).outputs
    assert [shard.value for shard in shards] == [sketch_of(KEYS)]
    assert main(["merge", f"{folder}/*", "-o", f"{tmp_path}/total"]) == 0
    assert from_bytes((tmp_path / "total").read_bytes()) == sketch_of(KEYS)


@every_writer
def test_a_write_past_a_quota_leaves_only_the_old_file(writer, folder):
    assert_reported(writer, write(writer, folder, "limited"), "File too large")
    assert contents(folder) == {"s.sketch": OLD}


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
def test_a_full_disk_leaves_only_the_old_file(writer, folder):
    private = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*private, "true"]).returncode:
        pytest.skip("this user may not make a mount namespace")
    result = write(writer, folder, "plain", [*private, "sh", "-c", ON_A_SMALL_DISK, "sh", folder])
    assert_reported(writer, result, "No space left on device")
    assert contents(folder.with_suffix(".after")) == {"s.sketch": OLD}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_replaced_file_keeps_its_permissions_and_its_links(writer, folder, tmp_path):
    real = (folder / "s.sketch").rename(tmp_path / "real")
    real.chmod(0o640)
    (folder / "s.sketch").symlink_to(real)
    prepare(tmp_path)
    assert WRITERS[writer](tmp_path, folder) == 0
    assert real.read_bytes() == sketch_of(KEYS).to_bytes()
    assert real.stat().st_mode & 0o777 == 0o640
