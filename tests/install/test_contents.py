import email
import tarfile
import zipfile

import pytest

from tests.install.environments import ROOT

pytestmark = pytest.mark.install

MODULES = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("beam_sketches/**/*.py")}
PACKAGE = MODULES | {"beam_sketches/py.typed", "beam_sketches/core/kernel_list.txt"}


def test_the_wheel_holds_the_package_its_license_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == PACKAGE
        [info] = (x for x in zipfile.Path(archive).iterdir() if x.name.endswith(".dist-info"))
        metadata = email.message_from_bytes((info / "METADATA").read_bytes())
        text = (info / "licenses" / "LICENSE").read_text()
    assert metadata["License-Expression"] == "Apache-2.0"
    assert text.split()[:4] == ["Apache", "License", "Version", "2.0,"]
    assert "END OF TERMS AND CONDITIONS" in text


def test_the_sdist_holds_the_package_and_the_manual_and_no_caches(sdist):
    with tarfile.open(sdist) as archive:
        names = {member.name.partition("/")[2] for member in archive if member.isfile()}
    manual = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.*")}
    top = {"LICENSE", "MANIFEST.in", "PKG-INFO", "README.md", "pyproject.toml", "setup.cfg"}
    assert {name for name in names if ".egg-info/" not in name} == PACKAGE | manual | top
