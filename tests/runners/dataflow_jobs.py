"""Make the job that Dataflow would get for a pipeline of pipelines/, and send it nowhere."""

import json
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2

from pipelines import flight_data, flights, route_changes

PIPELINES = Path(__file__).parents[2] / "pipelines"


class Launch(NamedTuple):
    module: str
    function: str
    arguments: list
    streaming: bool = False


_SUBSCRIPTION = "--subscription=projects/test-project/subscriptions/events"
LAUNCHES = {
    "backfill": Launch("backfill", "build_backfill", ["backfill", "--folder={folder}"]),
    "backfill-stream": Launch("backfill", "build_stream", ["stream", "--folder={folder}"]),
    "flights": Launch("flights", "build", ["--folder={folder}"]),
    "flights-merge": Launch("flights", "build_merge", ["--folder={folder}"]),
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
    """A template is a whole job request, with its files staged, that is saved and not sent."""
    staging, template = folder / "staging", folder / "template.json"
    staging.mkdir()
    if launch.module == "flights":
        flights.write_events(flight_data.events(flight_data.read_trips()), str(folder))
    elif launch.module == "route_changes":
        route_changes.write_months([1, 7], str(folder))
    # Not an import: as under `python -m`, the pipeline's own functions are pickled by value.
    module = runpy.run_path(str(PIPELINES / f"{launch.module}.py"), run_name="__launched__")
    args, flags = module["parse"](
        [
            *(argument.format(folder=folder) for argument in launch.arguments),
            "--runner=DataflowRunner",
            "--project=test-project",
            "--region=us-central1",
            f"--extra_package={wheel}",
            "--no_save_main_session",
            # Each of the rest keeps Beam from looking for Google's services.
            "--no_auth",
            "--sdk_location=container",
            "--dataflow_endpoint=http://localhost:1",
            f"--temp_location={staging}",
            f"--staging_location={staging}",
            f"--template_location={template}",
        ]
    )
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    module[launch.function](pipeline, args)
    pipeline.run()
    graph = beam_runner_api_pb2.Pipeline.FromString((staging / "pipeline.pb").read_bytes())
    return Job(json.loads(template.read_text()), template.stat().st_size, graph, staging)
