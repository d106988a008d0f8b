"""Beam's portable job service, with two workers for each job: ``python -m ... PORT FOLDER``.

Beam's own main ignores ``--direct_num_workers`` and always asks for one worker.
"""

import sys
import threading

from apache_beam.portability.api import beam_job_api_pb2
from apache_beam.runners.portability import local_job_service
from apache_beam.runners.portability.fn_api_runner import FnApiRunner


class TwoWorkerJob(local_job_service.BeamJob):
    def _invoke_runner(self):
        self.set_state(beam_job_api_pb2.JobState.RUNNING)
        runner = FnApiRunner(provision_info=self._provision_info)
        runner._num_workers = 2
        return runner.run_via_runner_api(self._pipeline_proto, self.pipeline_options())


if __name__ == "__main__":
    port, folder = sys.argv[1:]
    service = local_job_service.LocalJobServicer(folder, TwoWorkerJob)
    service.start_grpc_server(int(port))
    threading.Event().wait()
