"""Fetch the jars: ``python -m pipelines.cluster.tools [NAME...]``. Nothing else needs a network.

They go to ``.tools/``, or to the folder that ``BEAM_SKETCHES_TOOLS`` names.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

ROOT = Path(__file__).parents[2]
FLINK = "apache-flink-libraries==1.19.3"

_POMS = Path(__file__).with_name("jars")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"


def jars(name: str) -> str:
    """The class path of ``flink``, or of the Maven project ``jars/NAME.xml``."""
    folder = _folder(name)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is missing: run `python -m pipelines.cluster.tools`")
    return f"{folder}/*"


def fetch(names: Iterable[str]) -> None:
    """Fetch what is missing. A folder appears only when it is whole."""
    for program in ("java", "mvn"):
        if not shutil.which(program):
            sys.exit(f"{program} is not on the PATH: install JDK 17 and Maven")
    for name in names:
        folder = _folder(name)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with open(folder.parent / ".lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                print(f"Fetching the jars of {name} into {folder}", flush=True)
                with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                    draft = Path(scratch)
                    lib = _from_pip(draft) if name == "flink" else _from_maven(name, draft)
                    lib.rename(folder)


def _folder(name: str) -> Path:
    """Named after what was asked for, so that a change of version fetches anew."""
    wanted = FLINK.encode() if name == "flink" else (_POMS / f"{name}.xml").read_bytes()
    tools = Path(os.environ.get("BEAM_SKETCHES_TOOLS") or ROOT / ".tools").resolve()
    return tools / f"{name}-{hashlib.sha256(wanted).hexdigest()[:8]}"


def _from_maven(name: str, scratch: Path) -> Path:
    command = ["mvn", "--batch-mode", "--quiet", f"--file={_POMS / name}.xml", _COPY]
    options = ["-DincludeScope=runtime", f"-DoutputDirectory={scratch / 'lib'}"]
    subprocess.run([*command, *options], check=True)
    return scratch / "lib"


def _from_pip(scratch: Path) -> Path:
    """Flink's own distribution, which its makers publish on PyPI, without the parts for SQL."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--no-deps", f"--target={scratch}", FLINK], check=True)
    lib = scratch / "pyflink" / "lib"
    for jar in list(lib.iterdir()):
        if not jar.name.startswith(("flink-dist", "log4j")):
            jar.unlink()
    return lib


if __name__ == "__main__":
    fetch(sys.argv[1:] or ["flink", *sorted(pom.stem for pom in _POMS.glob("*.xml"))])
