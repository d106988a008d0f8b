"""Only what needs a slow package loads it. `make lint` checks which way imports point."""

import subprocess
import sys


def test_the_library_loads_none_of_the_slow_packages():
    script = "import sys, beam_sketches.grouptesting, beam_sketches.signals; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"apache_beam", "matplotlib", "pandas", "polars", "pyarrow"} & set(loaded)
