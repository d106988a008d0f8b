"""A PostgreSQL server, and Debezium's connector for it in Kafka Connect."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
from decimal import Decimal
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from pipelines.cluster import tools
from pipelines.cluster.processes import HOST, Process, free_port, java, wait_for


def _program(name):
    found = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    path = found[-1] if found else shutil.which(name)
    assert path, f"{name} is missing; install PostgreSQL (Debian: apt-get install postgresql)"
    return str(path)


def _unprivileged(folder):
    """What to put before a command that owns the folder, since PostgreSQL refuses root."""
    if os.geteuid():
        return []
    if Path("/proc/self/uid_map").read_text().split()[2] == "1":  # root only in its namespace
        return ["unshare", "--map-user=1", "--map-group=1"]
    shutil.chown(folder, "postgres", "postgres")
    return ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]


class Postgres:
    def __init__(self, port):
        self.port = port
        self.login = ["-h", HOST, "-p", str(port), "-U", "postgres"]

    @classmethod
    @contextlib.contextmanager
    def started(cls, logs):
        with tempfile.TemporaryDirectory() as folder:  # pytest's are closed to other users
            user, database = _unprivileged(folder), cls(free_port())
            create = [_program("initdb"), "-D", folder, "-U", "postgres", "-A", "trust", "-N"]
            subprocess.check_output([*user, *create, "-E", "UTF8"], cwd="/")
            settings = {
                "listen_addresses": HOST,
                "port": database.port,
                "unix_socket_directories": "",
                "wal_level": "logical",
                "fsync": "off",
                "timezone": "UTC",
                "wal_sender_timeout": 0,
            }
            flags = [f"--{name}={value}" for name, value in settings.items()]
            server = Process([*user, _program("postgres"), "-D", folder, *flags], logs / "pg.log")

            def is_ready():
                server.check()
                return not subprocess.call([_program("pg_isready"), "-q", *database.login])

            try:
                wait_for(is_ready, "PostgreSQL")
                yield database
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(server.pid, signal.SIGQUIT)  # which frees its shared memory
                wait_for(lambda: not Path(folder, "postmaster.pid").exists(), "PostgreSQL to end")
                server.kill()

    def run(self, sql):
        command = [_program("psql"), *self.login, "-XqAt", "-v", "ON_ERROR_STOP=1"]
        return subprocess.check_output(command, input=sql, text=True).strip()

    def rows(self, query):
        found = self.run(f"SELECT coalesce(json_agg(t), '[]') FROM ({query}) t")
        return json.loads(found, parse_float=Decimal)

    def load(self, script, per_second):
        """pgbench, running the script from three clients until it is killed."""
        flags = ["-n", "-c3", "-T3600", f"-R{per_second}", "--max-tries=10", f"-f{script}"]
        command = [_program("pgbench"), *self.login, *flags, "postgres"]
        return Process(command, script.with_suffix(".log"))


def connector(folder, database, kafka, topic, *, flush_millis, **settings):
    """Kafka Connect, sending every table and the heartbeats to one topic.

    It starts again from the last offset that it saved, which it does every ``flush_millis``.
    """
    worker = {
        "bootstrap.servers": kafka.servers,
        "listeners": f"http://{HOST}:{free_port()}",
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": folder / "offsets",
        "offset.flush.interval.ms": flush_millis,
        "plugin.discovery": "service_load",
    }
    source = {
        "name": "shop",
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "plugin.name": "pgoutput",
        "database.hostname": HOST,
        "database.port": database.port,
        "database.user": "postgres",
        "database.dbname": "postgres",
        "topic.prefix": "shop",
        "transforms": "route",
        "transforms.route.type": "org.apache.kafka.connect.transforms.RegexRouter",
        "transforms.route.regex": ".*",
        "transforms.route.replacement": topic,
        **settings,
    }
    paths = folder / "worker.properties", folder / "connector.properties"
    for path, properties in zip(paths, (worker, source), strict=True):
        path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    main = "org.apache.kafka.connect.cli.ConnectStandalone"
    return Process(java([tools.jars("debezium")], main, *map(str, paths)), folder / "connect.log")


def kill_with_a_saved_offset(process, folder):
    """SIGKILL, at a moment when the file of offsets is whole: Connect rewrites it in place."""

    def is_frozen_with_one():
        os.kill(process.pid, signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        saved = (folder / "offsets").read_bytes() if (folder / "offsets").exists() else b""
        if b"lsn_commit" in saved and saved.endswith(b"x"):  # the end of a Java object
            return True
        os.kill(process.pid, signal.SIGCONT)
        return False

    wait_for(is_frozen_with_one, "an offset after the snapshot")
    process.kill()


class Tap:
    """A reader of a topic beside the job's."""

    def __init__(self, kafka, topic, partitions):
        self._consumer = Consumer({"bootstrap.servers": kafka.servers, "group.id": "tap"})
        self._consumer.assign(
            [TopicPartition(topic, x, OFFSET_BEGINNING) for x in range(partitions)]
        )
        self.values, self._payloads = [], []

    def changes(self, table):
        """The table's records so far, without their schema."""
        while messages := self._consumer.consume(10_000, 0.1):
            values = [x.value() for x in messages if not x.error()]
            self.values += values
            self._payloads += [json.loads(value)["payload"] for value in values if value]
            if len(messages) < 10_000:
                break
        return [x for x in self._payloads if x.get("source", {}).get("table") == table]

    def close(self):
        self._consumer.close()
