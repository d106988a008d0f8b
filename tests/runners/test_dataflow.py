"""The jobs that Dataflow would get. The service itself is not run."""

import hashlib
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.pipeline_context import PipelineContext

from beam_sketches.transforms import SketchCoder
from tests.runners.dataflow_jobs import LAUNCHES, make_job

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


def test_shuffles_have_deterministic_keys_and_sketches_have_their_coder(job):
    components = job.graph.components
    context = PipelineContext(components)
    shuffled = {}
    for step in components.transforms.values():
        stateful = (
            step.spec.urn == "beam:transform:pardo:v1"
            and beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload).state_specs
        )
        if stateful or step.spec.urn == "beam:transform:group_by_key:v1":
            (source,) = step.inputs.values()
            coder = context.coders[components.pcollections[source].coder_id]
            shuffled[step.unique_name] = coder
            assert coder.key_coder().is_deterministic(), step.unique_name
    ours = {name: x for name, x in shuffled.items() if "/AddUp/" in name or "/Snapshots" in name}
    assert ours
    for name, coder in ours.items():
        assert SketchCoder in map(type, leaves(coder.value_coder())), name
