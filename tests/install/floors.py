"""Prints the oldest versions that pyproject.toml allows, as requirements."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def floors():
    """The version of each package that the library itself imports. Each must declare one."""
    declared = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["plot"]
    return dict(re.fullmatch(r"([\w-]+)>=([\d.]+)(?:,.*)?", line).groups() for line in declared)


if __name__ == "__main__":
    for name, version in floors().items():
        print(f"{name}=={version}")
