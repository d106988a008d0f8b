"""What must hold in a fresh interpreter."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sketches.cases import CASES

SCRIPT = """
import hashlib, sys
from beam_sketches import IncompatibleSketchError
from tests.sketches.cases import CASES

hashed = lambda item: hash(repr(item))  # an order that depends on PYTHONHASHSEED
for case, other in zip(CASES, CASES[1:] + CASES[:1]):
    print(hashlib.sha256(case.sketch(sorted(case.items(50), key=hashed)).to_bytes()).hexdigest())
    for stranger in (case.make(seed=1), other.make()):
        try:
            case.make().merge(stranger)
        except IncompatibleSketchError:
            continue
        sys.exit(f"{case.name} merged with {stranger}")
if "apache_beam" in sys.modules:
    sys.exit("Beam was imported")
"""


@pytest.mark.parametrize(("hash_seed", "flags"), [("1", []), ("2", ["-O"])])
@pytest.mark.slow
def test_another_process_gives_the_same_bytes_and_checks_without_beam(hash_seed, flags):
    stored = [case.sketch(case.items(50)).to_bytes() for case in CASES]
    result = subprocess.run(
        [sys.executable, *flags, "-c", SCRIPT],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == [hashlib.sha256(data).hexdigest() for data in stored]
