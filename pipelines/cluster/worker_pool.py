"""A pool of Python workers for ``--environment_type=EXTERNAL``: ``worker_pool.py PORT FOLDER``.

Its workers are those of Beam's ``worker_pool_main``, but that listens on every interface, drops
what they print, and imports Beam anew for each. FOLDER has a file named after each one's pid.
"""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import grpc
from apache_beam.portability.api import beam_fn_api_pb2, beam_fn_api_pb2_grpc
from apache_beam.runners.worker.sdk_worker import SdkHarness


def work(control: str, worker_id: str) -> None:
    SdkHarness(control, worker_id=worker_id, data_buffer_time_limit_ms=-1).run()


class Pool(beam_fn_api_pb2_grpc.BeamFnExternalWorkerPoolServicer):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._workers: dict[str, BaseProcess] = {}
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["beam_sketches.transforms"])

    def StartWorker(self, request: Any, context: Any) -> Any:
        arguments = request.control_endpoint.url, request.worker_id
        worker = self._context.Process(target=work, args=arguments)
        worker.start()
        self._workers[request.worker_id] = worker
        (self._folder / str(worker.pid)).touch()
        return beam_fn_api_pb2.StartWorkerResponse()

    def StopWorker(self, request: Any, context: Any) -> Any:
        if worker := self._workers.pop(request.worker_id, None):
            (self._folder / str(worker.pid)).unlink()
            worker.kill()
        return beam_fn_api_pb2.StopWorkerResponse()


if __name__ == "__main__":
    port, folder = sys.argv[1:]
    server = grpc.server(ThreadPoolExecutor(1))
    beam_fn_api_pb2_grpc.add_BeamFnExternalWorkerPoolServicer_to_server(Pool(Path(folder)), server)
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()
