import functools
import shutil
import sys

import pytest

from tests.install.environments import ROOT, Environment, call


@pytest.fixture(scope="session")
def dist(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    call([sys.executable, "-m", "build", "--outdir", folder, ROOT], folder)
    return folder


@pytest.fixture(scope="session")
def wheel(dist):
    [path] = dist.glob("*-py3-none-any.whl")
    return path


@pytest.fixture(scope="session")
def sdist(dist):
    [path] = dist.glob("*.tar.gz")
    return path


@pytest.fixture(scope="session")
def git_url():
    """Of the last commit, so it shows a file that was never added."""
    return f"git+{ROOT.as_uri()}"


@pytest.fixture(scope="session")
def from_wheel(wheel, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("venv"), wheel)
    yield environment
    shutil.rmtree(environment.folder)


@pytest.fixture
def install(tmp_path):
    """Makes an environment, which is too large to keep after the test."""
    yield functools.partial(Environment, tmp_path / "venv")
    shutil.rmtree(tmp_path / "venv")
