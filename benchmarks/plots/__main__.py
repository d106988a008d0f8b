"""Measure accuracy beside the peers, and draw the plots into docs/plots."""

import argparse
import importlib

from benchmarks.plots.drawing import save

PLOTS = ("size", "deletes", "load")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.plots", description=__doc__)
    parser.add_argument("plots", nargs="*", metavar="PLOT", help=f"of {', '.join(PLOTS)}")
    chosen = parser.parse_args().plots or PLOTS
    if unknown := set(chosen) - set(PLOTS):
        parser.error(f"no plot {', '.join(unknown)}; choose from {', '.join(PLOTS)}")
    for name in chosen:
        print(save(importlib.import_module(f"benchmarks.plots.{name}").draw(), name), flush=True)


main()
