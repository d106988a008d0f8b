"""Run the benchmark suites, and print their figures as Markdown tables."""

import argparse
import importlib

from benchmarks.tables import machine

SUITES = (
    "in_beam",
    "summarize",
    "store",
    "snapshots",
    "on_flink",
    "soak",
    "change_streams",
    "diff",
    "updates",
    "relative",
    "active_keys",
    "startup",
    "sizes",
    "latency",
    "pooling",
    "scaling",
    "expanders",
    "spectra",
    "one_bit",
    "changes",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    chosen = parser.parse_args().suites or SUITES
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    print(machine())
    for name in chosen:
        print(f"\n## {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").run()


main()
