"""The jobs that Dataflow would get. The service itself is not run."""

import hashlib
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from apache_beam.coders import BytesCoder
from apache_beam.portability.api import beam_runner_api_pb2

from beam_sketches.transforms import SketchCoder
from tests.runners import graphs
from tests.runners.dataflow_jobs import LAUNCHES, make_catalog_job, make_job

pytestmark = pytest.mark.dataflow

# What a worker does with the graph, with the wheel and without the rest of the repository.
WORKER = """
import importlib.util, sys
site, graph = sys.argv[1:]
sys.path.insert(0, site)
assert importlib.util.find_spec("pipelines") is None
import apache_beam as beam
from apache_beam.portability.api import beam_runner_api_pb2 as api
with open(graph, "rb") as file:
    beam.Pipeline.from_runner_api(api.Pipeline.FromString(file.read()), "FnApiRunner", None)
assert sys.modules["beam_sketches"].__file__.startswith(site)
"""


@pytest.fixture(scope="module", params=LAUNCHES)
def launch(request):
    return LAUNCHES[request.param]


@pytest.fixture(scope="module")
def job(launch, wheel, tmp_path_factory):
    return make_job(launch, wheel, tmp_path_factory.mktemp("job"))


def test_the_job_is_of_the_right_kind_and_small(job, launch):
    assert job.request["type"] == ("JOB_TYPE_STREAMING" if launch.streaming else "JOB_TYPE_BATCH")
    assert job.request_bytes + job.graph.ByteSize() < 500_000  # Dataflow's limit is 10 MB


def test_the_wheel_is_staged_for_every_worker(job, wheel):
    name, data = Path(wheel).name, Path(wheel).read_bytes()
    assert (job.staging / name).read_bytes() == data
    assert (job.staging / "extra_packages.txt").read_text().split() == [name]
    (pool,) = job.request["environment"]["workerPools"]
    assert name in [package["name"] for package in pool["packages"]]
    components = job.graph.components
    used = {step.environment_id for step in components.transforms.values()} - {""}
    assert used
    for environment in used:
        files = components.environments[environment].dependencies
        payloads = [
            beam_runner_api_pb2.ArtifactFilePayload.FromString(x.type_payload) for x in files
        ]
        assert hashlib.sha256(data).hexdigest() in [payload.sha256 for payload in payloads]


def test_the_wheel_is_enough_to_load_the_graph(job, wheel, tmp_path):
    with zipfile.ZipFile(job.staging / Path(wheel).name) as archive:
        archive.extractall(tmp_path)
    command = [sys.executable, "-I", "-c", WORKER, tmp_path, job.staging / "pipeline.pb"]
    worker = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert worker.returncode == 0, worker.stderr


def leaves(coder):
    parts = coder._get_component_coders()
    return [leaf for part in parts for leaf in leaves(part)] if parts else [coder]


def test_shuffles_have_deterministic_keys_and_no_pickled_sketches(job):
    assert graphs.mixed_flattens(job.graph) == []
    check_shuffles(job)


@pytest.mark.parametrize("streaming", [False, True], ids=["batch", "stream"])
def test_a_job_with_every_transform(streaming, wheel, tmp_path):
    job = make_catalog_job(streaming, wheel, tmp_path)
    assert job.request["type"] == ("JOB_TYPE_STREAMING" if streaming else "JOB_TYPE_BATCH")
    assert job.request_bytes + job.graph.ByteSize() < 10_000_000
    # DiffTables has side inputs next to its Flattens, and Dataflow's runner recodes those itself.
    assert [x for x in graphs.mixed_flattens(job.graph) if not x.startswith("DiffTables")] == []
    check_shuffles(job)
    guard = "RunningSketch PerKey/Subject/An update must keep shards=16, SparseSketch(seed=0)"
    assert (guard in graphs.shuffles(job.graph)) == streaming


def check_shuffles(job):
    assert graphs.unsteady_keys(job.graph) == []
    shuffled = graphs.shuffles(job.graph)
    steps = "/AddUp/", "/AddLanes", "/Shards"
    ours = {name: x for name, x in shuffled.items() if any(step in name for step in steps)}
    assert ours
    for name, coder in ours.items():
        kinds = set(map(type, leaves(coder.value_coder())))
        assert kinds & {SketchCoder, BytesCoder}, name
