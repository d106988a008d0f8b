"""build, merge and query run from every kind of install."""

from concurrent.futures import ThreadPoolExecutor

import pytest

pytestmark = pytest.mark.install

WORKERS = 3

# Root ignores file modes, so the first two arguments are mounted read-only instead.
READ_ONLY = """
for folder in "$1" "$2"; do
    mount --bind "$folder" "$folder"
    mount -o remount,bind,ro "$folder"
    test ! -w "$folder"
done
shift 2
exec "$@"
"""


def kernels(folder):
    """Tells a file that was written again from one that was left alone."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nbc")}


def test_the_wheel(from_wheel, tmp_path):
    from_wheel.check_commands(tmp_path)
    assert kernels(from_wheel.folder)


@pytest.mark.parametrize("source", ["sdist", "git_url"])
def test_a_source(source, install, request, tmp_path):
    install(request.getfixturevalue(source)).check_commands(tmp_path / "work")


@pytest.mark.parametrize("home_is_writable", [False, True])
def test_a_read_only_install(home_is_writable, from_wheel, tmp_path):
    locked, home = tmp_path / "locked", tmp_path / ("home" if home_is_writable else "locked")
    locked.mkdir()
    home.mkdir(exist_ok=True)
    for path in kernels(from_wheel.folder):
        path.unlink()
    private = ["unshare", "--map-root-user", "--mount", "sh", "-ec", READ_ONLY, "sh"]
    from_wheel.check_commands(tmp_path / "work", [*private, from_wheel.folder, locked], HOME=home)
    assert bool(kernels(tmp_path)) == home_is_writable
    assert not kernels(from_wheel.folder)


def test_processes_compile_into_one_cache_at_once(from_wheel, tmp_path):
    def work(name):
        return from_wheel.check_commands(tmp_path / str(name), NUMBA_CACHE_DIR=tmp_path / "cache")

    with ThreadPoolExecutor(WORKERS) as pool:
        [stored] = set(pool.map(work, range(WORKERS)))
    compiled = kernels(tmp_path / "cache")
    assert compiled
    assert work("later") == stored
    assert kernels(tmp_path / "cache") == compiled
