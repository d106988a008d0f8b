"""The table of docs/runners.md says what the tests do, and no pipeline escapes Dataflow's check."""

import importlib
import re
from pathlib import Path

from tests.runners import clusters
from tests.runners.dataflow_jobs import LAUNCHES, PIPELINES

ROOT = Path(__file__).parents[2]
COLUMNS = {
    "FnApi": clusters.FN_API,
    "Direct": clusters.DIRECT,
    "Job service": clusters.JOB_SERVICE,
    "Prism": clusters.PRISM,
    "Flink": clusters.FLINK,
    "Dataflow": "dataflow",
}


def ticks():
    text = (ROOT / "docs/runners.md").read_text()
    table = text[text.index("| Feature | Test |") :].partition("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[2:-1]] for line in table)
    return {
        (test.strip("`"), COLUMNS[column])
        for test, *cells in rows
        for column, cell in zip(header[1:], cells, strict=True)
        if cell
    }


def runs():
    """Each test of `make test-flink` with each of its runners. CI has no Flink job server."""
    for path in Path(__file__).parent.glob("test_*.py"):
        module = importlib.import_module(f"tests.runners.{path.stem}")
        if getattr(getattr(module, "pytestmark", None), "name", None) == "portable":
            for name, test in vars(module).items():
                if name.startswith("test_"):
                    (runners,) = test.pytestmark  # so none is skipped or expected to fail
                    yield from ((name, x) for x in runners.args[1] if x != clusters.FLINK)


def test_the_table_has_a_tick_for_each_run_and_no_other():
    assert ticks() == set(runs())


def test_ci_calls_the_targets():
    assert {"make test-flink", "make test-dataflow"} <= set(
        (ROOT / ".ci/run").read_text().split("\n")
    )


def test_the_dataflow_check_covers_every_pipeline():
    sources = {path.stem: path.read_text() for path in PIPELINES.glob("*.py")}
    runnable = {name for name, text in sources.items() if re.search(r"Pipeline\(|__main__", text)}
    builders = {
        (name, function)
        for name, text in sources.items()
        for function in re.findall(r"^def (build\w*)\(", text, re.MULTILINE)
    }
    assert runnable == {launch.module for launch in LAUNCHES.values()}
    assert builders == {(launch.module, launch.function) for launch in LAUNCHES.values()}
