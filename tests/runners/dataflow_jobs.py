"""Make the job that Dataflow would get for a pipeline, and send it nowhere."""

import json
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2

from pipelines import flight_data, flights, route_changes
from tests.runners import catalog

PIPELINES = Path(__file__).parents[2] / "pipelines"


class Launch(NamedTuple):
    module: str
    function: str
    arguments: list
    streaming: bool = False


_EVENTS = "projects/test-project/subscriptions/events"
_SUBSCRIPTION = f"--subscription={_EVENTS}"
LAUNCHES = {
    "backfill": Launch("backfill", "build_backfill", ["backfill", "--folder={folder}"]),
    "backfill-stream": Launch("backfill", "build_stream", ["stream", "--folder={folder}"]),
    "flights": Launch("flights", "build", ["--folder={folder}"]),
    "routes": Launch("route_changes", "build", ["--folder={folder}"]),
    "sessions-sample": Launch("open_sessions", "build", []),
    "sessions-stream": Launch("open_sessions", "build", [_SUBSCRIPTION], streaming=True),
    "orders-sample": Launch("order_quantiles", "build", []),
    "orders-stream": Launch("order_quantiles", "build", [_SUBSCRIPTION], streaming=True),
}


class Job(NamedTuple):
    request: dict
    request_bytes: int
    graph: Any
    staging: Path


def make_job(launch, wheel, folder):
    if launch.module == "flights":
        flights.write_events(flight_data.events(flight_data.read_trips()), str(folder))
    elif launch.module == "route_changes":
        route_changes.write_months([1, 7], str(folder))
    # Not an import: as under `python -m`, the pipeline's own functions are pickled by value.
    module = runpy.run_path(str(PIPELINES / f"{launch.module}.py"), run_name="__launched__")
    arguments = [argument.format(folder=folder) for argument in launch.arguments]
    args, flags = module["parse"]([*arguments, *_flags(wheel, folder)])
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    module[launch.function](pipeline, args)
    return _saved(pipeline, folder)


def make_catalog_job(streaming, wheel, folder):
    """One job with every public transform."""
    flags = _flags(wheel, folder) + ["--streaming"] * streaming
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    source = beam.io.ReadFromPubSub(subscription=_EVENTS) if streaming else beam.Create([b"{}"])
    rows = pipeline | source | beam.Map(json.loads).with_output_types(Any)
    for case in [*catalog.cases(bounded=not streaming), *catalog.storage_cases()]:
        case.apply(rows)
    return _saved(pipeline, folder)


def _flags(wheel, folder):
    (folder / "staging").mkdir()
    return [
        "--runner=DataflowRunner",
        "--project=test-project",
        "--region=us-central1",
        f"--extra_package={wheel}",
        "--no_save_main_session",
        # Each of the rest keeps Beam from looking for Google's services.
        "--no_auth",
        "--sdk_location=container",
        "--dataflow_endpoint=http://localhost:1",
        f"--temp_location={folder / 'staging'}",
        f"--staging_location={folder / 'staging'}",
        f"--template_location={folder / 'template.json'}",
    ]


def _saved(pipeline, folder):
    """A template is a whole job request, with its files staged, that is saved and not sent."""
    staging, template = folder / "staging", folder / "template.json"
    pipeline.run()
    graph = beam_runner_api_pb2.Pipeline.FromString((staging / "pipeline.pb").read_bytes())
    return Job(json.loads(template.read_text()), template.stat().st_size, graph, staging)
