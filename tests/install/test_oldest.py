"""The library works with the oldest versions that pyproject.toml allows, all at once."""

import pytest

from tests.install.environments import ROOT, call
from tests.install.floors import floors

pytestmark = pytest.mark.install

SUITES = [
    "cli",
    "core",
    "diff",
    "failures/test_kernel_cache.py",
    "format",
    "sketches/test_inputs.py",
    "sketches/test_laws.py",
    "transforms/test_batch.py",
    "transforms/test_files.py",
    "transforms/test_running.py",
    "transforms/test_yaml.py",
    "views",
]


def test_the_oldest_dependencies(wheel, from_wheel, install, tmp_path):
    oldest = install(f"{wheel}[test]", *(f"{name}=={floor}" for name, floor in floors().items()))
    assert oldest.check_commands(tmp_path / "old") == from_wheel.check_commands(tmp_path / "new")

    # Beside a link to the tests alone, the package can only come from the wheel.
    for name in ("tests", "benchmarks", "pipelines", "docs", "pyproject.toml"):
        (tmp_path / "old" / name).symlink_to(ROOT / name)
    suites = [f"tests/{name}" for name in SUITES]
    options = ["-q", "-m", "not slow", f"--basetemp={tmp_path / 'temp'}"]
    print(call([oldest.python, "-m", "pytest", *options, *suites], tmp_path / "old"))
