"""Fetch servers and jars: ``python -m pipelines.cluster.tools [NAME...]``.

With no name, it fetches all that the tests need. Nothing else needs a network. Each goes to a
folder in ``.tools/``, or in the folder that ``BEAM_SKETCHES_TOOLS`` names.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
FLINK = "apache-flink-libraries==1.19.3"
MYSQL = "mysql-server=8.4.2"
FOR_TESTS = ("flink", "beam", "kafka", "debezium", "mysql")

_POMS = Path(__file__).with_name("jars")
_JOIN_MESSAGES = ROOT / "pipelines" / "JoinMessages.java"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_SQL_JARS = ("flink-table", "flink-json", "flink-connector-files", "flink-cep")


class _Tool(NamedTuple):
    identity: bytes
    """What is asked for. The folder is named after it, so that a new version is fetched anew."""
    make: Callable[[Path], Path]
    """Given a scratch folder, returns the folder inside it that holds the tool."""
    brings: tuple[str, ...] = ()
    """Tools that are fetched after it."""


def folder(name: str) -> Path:
    """Where a tool is."""
    path = _path(name)
    if not path.is_dir():
        raise FileNotFoundError(
            f"{path} is missing: run `python -m pipelines.cluster.tools {name}`"
        )
    return path


def jars(name: str) -> str:
    """A tool's class path."""
    return f"{folder(name)}/*"


def fetch(names: Iterable[str]) -> None:
    """Fetch what is missing. A folder appears only when it is whole."""
    for program in ("java", "javac", "mvn"):
        if not shutil.which(program):
            sys.exit(f"{program} is not on the PATH: install JDK 17 and Maven")
    for name in names:
        if name not in _TOOLS:
            sys.exit(f"there is no tool {name!r}; choose from {', '.join(_TOOLS)}")
        path = _path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path.parent / ".lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                print(f"Fetching {name} into {path}", flush=True)
                with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                    _TOOLS[name].make(Path(scratch)).rename(path)
        fetch(_TOOLS[name].brings)


def _path(name: str) -> Path:
    tools = Path(os.environ.get("BEAM_SKETCHES_TOOLS") or ROOT / ".tools").resolve()
    return tools / f"{name}-{hashlib.sha256(_TOOLS[name].identity).hexdigest()[:8]}"


def _maven(name: str, *brings: str) -> _Tool:
    pom = _POMS / f"{name}.xml"

    def make(scratch: Path) -> Path:
        command = ["mvn", "--batch-mode", "--quiet", f"--file={pom}", _COPY]
        options = ["-DincludeScope=runtime", f"-DoutputDirectory={scratch / 'lib'}"]
        subprocess.run([*command, *options], check=True)
        return scratch / "lib"

    return _Tool(pom.read_bytes(), make, brings)


def _from_flink(prefixes: tuple[str, ...], scratch: Path) -> Path:
    """Some jars of Flink's own distribution, which its makers publish on PyPI."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--no-deps", f"--target={scratch}", FLINK], check=True)
    lib = scratch / "pyflink" / "lib"
    for jar in list(lib.iterdir()):
        if not jar.name.startswith(prefixes):
            jar.unlink()
    return lib


def _compile_join_messages(scratch: Path) -> Path:
    classes, lib = scratch / "classes", scratch / "lib"
    options = ["--release", "11", "-proc:none", "-cp", jars("beam"), "-d", str(classes)]
    subprocess.run(["javac", *options, str(_JOIN_MESSAGES)], check=True)
    Path(shutil.make_archive(str(lib / "join"), "zip", classes)).rename(lib / "join-messages.jar")
    return lib


def _install_mysql(scratch: Path) -> Path:
    if not shutil.which("micromamba"):
        sys.exit("micromamba is not on the PATH: install it, to fetch MySQL from conda-forge")
    options = ["--quiet", "--yes", "--override-channels", "--channel=conda-forge"]
    subprocess.run(["micromamba", "create", *options, f"--prefix={scratch}/env", MYSQL], check=True)
    return scratch / "env"


_TOOLS = {
    "flink": _Tool(FLINK.encode(), partial(_from_flink, ("flink-dist", "log4j"))),
    "beam": _maven("beam", "join-messages"),
    "join-messages": _Tool(_JOIN_MESSAGES.read_bytes(), _compile_join_messages),
    "kafka": _maven("kafka"),
    "debezium": _maven("debezium"),
    "mysql": _Tool(MYSQL.encode(), _install_mysql),
    "sql": _Tool(FLINK.encode(), partial(_from_flink, _SQL_JARS), ("sql-kafka",)),
    "sql-kafka": _maven("sql-kafka"),
}

if __name__ == "__main__":
    fetch(sys.argv[1:] or FOR_TESTS)
