"""The library works, and writes the same bytes, at both ends of the versions that it allows."""

import pytest

from tests.install.environments import NEWEST_PYTHON
from tests.install.floors import floors

pytestmark = pytest.mark.install


@pytest.fixture(scope="module")
def usual_bytes(from_wheel, tmp_path_factory):
    return from_wheel.check_commands(tmp_path_factory.mktemp("usual"))


def test_the_oldest_dependencies(wheel, usual_bytes, install, tmp_path):
    oldest = install(f"{wheel}[test]", *(f"{name}=={floor}" for name, floor in floors().items()))
    assert oldest.check_commands(tmp_path / "work") == usual_bytes
    oldest.check_suites(tmp_path / "work")


def test_the_newest_python(wheel, usual_bytes, install, tmp_path):
    newest = install(f"{wheel}[test]", python=NEWEST_PYTHON)
    assert newest.check_commands(tmp_path / "work") == usual_bytes
    newest.check_suites(tmp_path / "work")
