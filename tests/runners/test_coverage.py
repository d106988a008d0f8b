"""The table of docs/runners.md says what the tests do, and no pipeline escapes Dataflow's check."""

import importlib
import re
from pathlib import Path

from tests import manual
from tests.runners import test_transforms
from tests.runners.dataflow_jobs import LAUNCHES, PIPELINES

RUNNERS = ["FnApi", "Direct", "Flink", "Dataflow"]


def ticks():
    header = f"| Feature | Test | {' | '.join(RUNNERS)} |"
    return {
        (test, runner)
        for _, tests, *cells in manual.table(manual.ROOT / "docs/runners.md", header)
        for test in re.findall(r"`(.*?)`", tests)
        for runner, cell in zip(RUNNERS, cells, strict=True)
        if cell
    }


def runs():
    """Each test with each runner that it is run on."""
    for path in Path(__file__).parent.glob("test_*.py"):
        module = importlib.import_module(f"tests.runners.{path.stem}")
        tests = [name for name in vars(module) if name.startswith("test_")]
        if module is test_transforms:
            yield from ((x, run.values[0][0]) for x in tests for run in test_transforms.RUNS)
        elif getattr(getattr(module, "pytestmark", None), "name", None) == "flink":
            yield from ((x, "Flink") for x in tests)


def test_the_table_has_a_tick_for_each_run_and_no_other():
    assert ticks() == set(runs())


def test_ci_calls_the_targets():
    targets = "demo-flink", "test-flink", "test-flink-floor", "test-dataflow"
    assert {f"make {x}" for x in targets} <= set((manual.ROOT / ".ci/run").read_text().split("\n"))


def test_the_dataflow_check_covers_every_pipeline():
    sources = {path.stem: path.read_text() for path in PIPELINES.glob("*.py")}
    del sources["flights_on_flink"]
    runnable = {name for name, text in sources.items() if re.search(r"Pipeline\(|__main__", text)}
    builders = {
        (name, function)
        for name, text in sources.items()
        for function in re.findall(r"^def (build\w*)\(", text, re.MULTILINE)
    }
    assert runnable == {launch.module for launch in LAUNCHES.values()}
    assert builders == {(launch.module, launch.function) for launch in LAUNCHES.values()}
