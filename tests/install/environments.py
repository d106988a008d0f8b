"""Clean virtual environments, filled from the wheels that `make test-install` fetched."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
WHEELS = ROOT / ".tools" / "wheels"
NEWEST_PYTHON = ROOT / ".tools" / "python" / "bin" / "python"

SUITES = [
    "cli",
    "core",
    "failures/test_kernel_cache.py",
    "format",
    "sketches/table",
    "sketches/test_inputs.py",
    "sketches/test_laws.py",
    "tables",
    "transforms/change_streams",
    "transforms/folding/test_batch.py",
    "transforms/running",
    "transforms/storage/test_files.py",
    "transforms/test_diff.py",
    "transforms/yaml",
    "views",
]

DAYS = {
    "monday": [("/a", 5), ("/é", 2), ("/gone", 4)],
    "tuesday": [("/a", 1), ("/gone", -4), ("/late", -1)],
}


def call(command, folder, **variables):
    """The output of a command that runs in ``folder``, and inherits no settings but the PATH."""
    variables = {
        "PATH": os.environ["PATH"],
        "HOME": folder,
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": WHEELS.as_uri(),
        **variables,
    }
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Environment:
    def __init__(self, folder, *requirements, python=sys.executable):
        self.folder, self.python = folder, folder / "bin" / "python"
        call([python, "-m", "venv", "--without-pip", folder], folder.parent)
        pip = [sys.executable, "-m", "pip", "--python", self.python]
        call([*pip, "install", "--no-compile", *requirements], folder.parent)

    def check_suites(self, folder):
        """Run the tests that lean most on other packages. They see only the installed one."""
        for name in ("tests", "benchmarks", "pipelines", "docs", "pyproject.toml"):
            (folder / name).symlink_to(ROOT / name)
        suites = [f"tests/{name}" for name in SUITES]
        options = ["-q", "-n2", "-m", "not slow", f"--basetemp={folder / 'temp'}"]
        print(call([self.python, "-m", "pytest", *options, *suites], folder))

    def check_commands(self, folder, within=(), **variables):
        """Run build, merge and query in ``folder``, and return the merged file's bytes."""

        def command(arguments):
            program = self.folder / "bin" / "beam-sketches"
            return call([*within, program, *arguments.split()], folder, **variables)

        folder.mkdir(exist_ok=True)
        net = Counter()
        for day, rows in DAYS.items():
            lines = ["url,delta", *(f"{url},{delta}" for url, delta in rows)]
            (folder / f"{day}.csv").write_text("\n".join(lines), encoding="utf-8")
            command(f"build keys {day}.csv --column url --weight delta -o {day}.sketch")
            net.update(dict(rows))
        command("merge monday.sketch tuesday.sketch -o both.sketch")
        found = json.loads(command("query both.sketch --json"))["keys"]
        assert {x["key"]: x["weight"] for x in found} == {k: w for k, w in net.items() if w}
        return (folder / "both.sketch").read_bytes()
