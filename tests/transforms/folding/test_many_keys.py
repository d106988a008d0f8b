import subprocess
import sys

import pytest

from beam_sketches import SparseSketch
from beam_sketches.transforms import Sketch

JOB = """
import sys
import apache_beam as beam
from apache_beam.testing.util import assert_that, equal_to
from beam_sketches import SparseSketch
from beam_sketches.transforms import Sketch, SketchFn

KEYS = 200_000
template = SparseSketch(21_000)
assert 8 * template._scheme.size > 1_000_000
ways = {"Sketch": Sketch.PerKey(template), "SketchFn": beam.CombinePerKey(SketchFn(template))}
combine = ways[sys.argv[1]]


def is_right(key, sketch):
    exact = {key + i: 1 for i in range(5)}
    return sketch.total_weight == 5 and (key % 1000 > 0 or sketch.recover() == exact)


with beam.Pipeline(runner="FnApiRunner") as pipeline:
    rounds = pipeline | beam.Create(range(5))
    pairs = rounds | beam.FlatMap(lambda i: ((key, key + i) for key in range(KEYS)))
    right = pairs | combine | beam.MapTuple(is_right) | beam.CombineGlobally(sum)
    assert_that(right, equal_to([KEYS]))
# Not getrusage, which starts from the peak of the parent, and so depends on the tests before.
[peak] = (line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM:"))
print(int(peak) * 1024)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.parametrize("way", ["Sketch", "SketchFn"])
def test_200_000_keys_with_a_megabyte_template_fit_in_a_gigabyte(way):
    job = subprocess.run([sys.executable, "-c", JOB, way], capture_output=True, text=True)
    assert job.returncode == 0, job.stderr
    assert int(job.stdout) < 10**9


def test_a_template_too_large_for_a_runner_is_flagged_when_built():
    with pytest.warns(UserWarning, match="Dataflow fails on a value over 80 MB"):
        Sketch.Globally(SparseSketch(2_000_000))
