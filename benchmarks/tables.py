"""Print figures as Markdown."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row is printed as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def ratio(value: float) -> str:
    return f"{value:,.0f}x" if value >= 100 else f"{value:.{2 if value < 10 else 1}f}x"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    packages = ("apache-beam", "datasketches", "numba", "numpy")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    cores = f"{os.cpu_count()} cores of {next(models, platform.machine())}"
    return f"{cores}; Python {platform.python_version()}, {versions}"
