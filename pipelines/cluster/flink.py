"""A standalone Flink cluster with Beam's job server, expansion service and Python workers.

Beam's Java servers listen on every interface whatever host they are given, with no authentication.
``tests/runners/offline.sh`` confines them to loopback.
"""

import contextlib
import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipelines.cluster import tools
from pipelines.cluster.jobs import Job, Rest
from pipelines.cluster.processes import HOST, Process, free_port, java, wait_for
from pipelines.cluster.workers import Workers

_HERE = Path(__file__).parent

# Flink's start scripts would work these out, but its package on PyPI has none.
_MEMORY = {
    "taskmanager.cpu.cores": 2,
    "taskmanager.memory.task.heap.size": "1792m",
    "taskmanager.memory.task.off-heap.size": "512m",
    "taskmanager.memory.framework.heap.size": "256m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.network.min": "512m",
    "taskmanager.memory.network.max": "512m",
    "taskmanager.memory.managed.size": "1024m",
    "taskmanager.memory.jvm-metaspace.size": "256m",
    "taskmanager.memory.jvm-overhead.min": "192m",
    "taskmanager.memory.jvm-overhead.max": "192m",
}


class Flink:
    """Made by ``started``. Logs, checkpoints and savepoints go to ``folder``.

    A cluster ``for_benchmarks`` has Flink SQL, and a task manager at the JVM's full speed.
    """

    def __init__(self, folder: Path, stack: contextlib.ExitStack, for_benchmarks: bool) -> None:
        self.folder, self._stack, self._for_benchmarks = folder, stack, for_benchmarks
        rest, self._job_port, self._expansion_port = free_port(), free_port(), free_port()
        self.rest = Rest(f"{HOST}:{rest}")
        self._configure(rest)
        # Every JVM has Beam on its class path, so an empty jar stands for the jars of a job.
        self._no_jars = folder / "empty.jar"
        with zipfile.ZipFile(self._no_jars, "w") as jar:
            jar.writestr("META-INF/MANIFEST.MF", "Manifest-Version: 1.0\n")

        self._job_manager = self._java(
            "job-manager",
            "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint",
            f"--configDir={folder}",
        )
        self.start_task_manager()
        self._job_server = self._java(
            "job-server",
            f"-Dupload={self._no_jars}",
            str(_HERE / "JobServer.java"),
            f"--flink-master={self.rest.address}",
            f"--flink-conf-dir={folder}",
            f"--job-host={HOST}",
            f"--job-port={self._job_port}",
            "--artifact-port=0",
            "--expansion-port=0",
            f"--artifacts-dir={folder / 'artifacts'}",
        )
        self._expansion = self._java(
            "expansion-service",
            "org.apache.beam.sdk.expansion.service.ExpansionService",
            str(self._expansion_port),
            "--defaultEnvironmentType=EMBEDDED",
            "--experiments=use_deprecated_read",
            f"--filesToStage={self._no_jars}",
        )
        self.workers = self.start_workers()
        self._job_manager.wait_for_port(rest)

    @classmethod
    @contextlib.contextmanager
    def started(cls, folder: Path, *, for_benchmarks: bool = False) -> Iterator["Flink"]:
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            yield cls(folder.resolve(), stack, for_benchmarks)

    @property
    def expansion_service(self) -> str:
        """The address for ``ReadFromKafka``."""
        self._expansion.wait_for_port(self._expansion_port)
        return f"{HOST}:{self._expansion_port}"

    def flags(
        self,
        *,
        streaming: bool = False,
        checkpoint_millis: int | None = None,
        parallelism: int = 2,
        savepoint: str | None = None,
        rocksdb: bool = False,
        retries: int = 0,
        workers: Workers | None = None,
    ) -> list[str]:
        """Beam's options for one job, with a name of its own. Of two equal flags the last wins."""
        self._job_server.wait_for_port(self._job_port)
        wait_for(self._has_slots, "a task manager")
        flags = [
            "--runner=PortableRunner",
            f"--job_endpoint={HOST}:{self._job_port}",
            "--job_server_timeout=3600",
            "--experiments=disable_logging_submission_environment",  # spares a `pip freeze`
            f"--job_name=job-{uuid.uuid4().hex[:8]}",
            *(workers or self.workers).flags(),
            f"--parallelism={parallelism}",
            "--max_parallelism=16",
            "--object_reuse",
            f"--number_of_execution_retries={retries}",
            "--execution_retry_delay=2000",
        ]
        if streaming or checkpoint_millis:
            flags.append("--streaming")
        if checkpoint_millis:
            flags.append(f"--checkpointing_interval={checkpoint_millis}")
            flags.append("--finish_bundle_before_checkpointing")
        if savepoint:
            flags.append(f"--savepoint_path={savepoint}")
        if rocksdb:
            flags.append("--state_backend=rocksdb")
            flags.append(f"--state_backend_storage_path={(self.folder / 'checkpoints').as_uri()}")
        return flags

    def submit(self, pipeline: Any) -> Job:
        """Run a pipeline that has ``flags``, and return once Flink has the job."""
        name = pipeline.options.get_all_options(retain_unknown_options=True)["job_name"]
        return self.job(name, pipeline.run())

    def submit_sql(self, script: str, settings: Mapping[str, object]) -> Job:
        """Run statements of Flink SQL, with semicolons between them. The last is an INSERT."""
        wait_for(self._has_slots, "a task manager")
        name = f"sql-{uuid.uuid4().hex[:8]}"
        (path := self.folder / f"{name}.sql").write_text(script)
        host, port = self.rest.address.split(":")
        target = {"execution.target": "remote", "rest.address": host, "rest.port": port}
        pairs = [f"{k}={v}" for k, v in {**settings, **target, "pipeline.name": name}.items()]
        self._java(name, str(_HERE / "SubmitSql.java"), str(path), *pairs).wait_until_finished()
        return self.job(name)

    def job(self, name: str, result: Any = None) -> Job:
        """The job of this ``--job_name``, once Flink has it, whichever process submitted it."""

        def find() -> str | None:
            if result is not None and result.state == "FAILED":
                result.wait_until_finish()  # raises the job server's error
            jobs = self.rest.call("jobs/overview")["jobs"]
            ready = [job for job in jobs if job["state"] != "INITIALIZING"]
            return next((job["jid"] for job in ready if job["name"] == name), None)

        return Job(self.rest, wait_for(find, f"Flink to get {name}"), result)

    def cancel_jobs(self) -> None:
        for job in self.rest.call("jobs")["jobs"]:
            Job(self.rest, job["id"]).cancel()

    def start_workers(self, python_path: Sequence[Path] = ()) -> Workers:
        """Another pool, which ends with the cluster at the latest."""
        workers = Workers(self.folder, python_path)
        self._stack.callback(workers.close)
        return workers

    def start_task_manager(self) -> None:
        self.task_manager = self._java(
            "task-manager",
            "org.apache.flink.runtime.taskexecutor.TaskManagerRunner",
            f"--configDir={self.folder}",
            heap="2g",
            optimized=self._for_benchmarks,
        )

    def _has_slots(self) -> bool:
        self.task_manager.check()
        return bool(self.rest.call("overview")["slots-total"])

    def _java(
        self, name: str, *arguments: str, heap: str = "512m", optimized: bool = False
    ) -> Process:
        properties = [
            f"-Dlog4j.configurationFile={_HERE / 'log4j2.properties'}",
            f"-Djava.io.tmpdir={self.folder}",
        ]
        sql = ["sql", "sql-kafka"] if self._for_benchmarks else []
        class_path = [tools.jars(x) for x in ("flink", "beam", "join-messages", *sql)]
        command = java(class_path, *properties, *arguments, heap=heap, optimized=optimized)
        # Beam's jars bring Google's client, which would look for a cloud's metadata server.
        process = Process(command, self.folder / f"{name}.log", {"NO_GCE_CHECK": "true"})
        self._stack.callback(process.kill)
        return process

    def _configure(self, rest_port: int) -> None:
        hosts = ["jobmanager.rpc.address", "jobmanager.bind-host", "rest.address"]
        hosts += ["rest.bind-address", "taskmanager.host", "taskmanager.bind-host"]
        settings = {
            **dict.fromkeys(hosts, HOST),
            **_MEMORY,
            "jobmanager.rpc.port": free_port(),
            "rest.port": rest_port,
            "taskmanager.numberOfTaskSlots": 8,
            # A test's job has hundreds of small shuffles.
            "taskmanager.memory.segment-size": "8kb",
            "taskmanager.network.sort-shuffle.min-buffers": 32,
            "state.checkpoints.dir": (self.folder / "checkpoints").as_uri(),
            "state.savepoints.dir": (self.folder / "savepoints").as_uri(),
            # Two failed calls show that a task manager is dead. A slow one has five minutes.
            "heartbeat.interval": 2000,
            "heartbeat.timeout": 300_000,
            "pekko.ask.timeout": "2 min",
            # The REST API answers from a cache of this age.
            "web.refresh-interval": 200,
            "web.checkpoints.history": 1000,
        }
        lines = [f"{key}: {json.dumps(value)}\n" for key, value in settings.items()]
        (self.folder / "config.yaml").write_text("".join(lines))
