"""A PostgreSQL and a MySQL server, each with the settings of Debezium's connector for it."""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import pymysql

from pipelines.cluster import tools
from pipelines.cluster.processes import HOST, Process, free_port, wait_for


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
        self.connector = {
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.port": port,
            "database.user": "postgres",
            "database.dbname": "postgres",
        }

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


class MySql:
    """With the server's default settings, and the database ``shop``."""

    def __init__(self, port, folder):
        self.port = port
        self.connector = {
            "connector.class": "io.debezium.connector.mysql.MySqlConnector",
            "database.port": port,
            "database.user": "root",
            "database.server.id": 2,
            "database.include.list": "shop",
            "schema.history.internal": "io.debezium.storage.file.history.FileSchemaHistory",
            "schema.history.internal.file.filename": folder / "schema-history",
        }

    @classmethod
    @contextlib.contextmanager
    def started(cls, folder):
        base, database = tools.folder("mysql"), cls(free_port(), folder)
        command = [str(base / "bin/mysqld"), "--no-defaults", f"--basedir={base}"]
        command += [f"--datadir={folder / 'mysql-data'}", "--performance-schema=OFF"]
        command += ["--innodb-flush-method=nosync", "--sync-binlog=0", "--secure-file-priv=NULL"]
        command += ["--user=root"] if os.geteuid() == 0 else []
        Process([*command, "--initialize-insecure"], folder / "mysql.log").wait_until_finished()
        command += [
            f"--bind-address={HOST}",
            f"--port={database.port}",
            "--socket=",
            "--mysqlx=OFF",
        ]
        server = Process(command, folder / "mysql.log")
        try:
            server.wait_for_port(database.port)
            with database._connect(None) as connection:
                connection.cursor().execute("CREATE DATABASE shop")
            yield database
        finally:
            server.kill()

    def _connect(self, database="shop"):
        return pymysql.connect(
            host=HOST,
            port=self.port,
            user="root",
            database=database,
            autocommit=True,
            cursorclass=pymysql.cursors.DictCursor,
        )

    def run(self, sql):
        """Statements with semicolons between them, in one session. Returns the last one's rows."""
        with self._connect() as connection, connection.cursor() as cursor:
            for statement in filter(str.strip, sql.split(";")):
                cursor.execute(statement)
            return list(cursor.fetchall())

    rows = run

    def load(self, transaction, clients=3):
        """Each client runs the statements of ``transaction(rng)``, again and again."""
        return _Clients(self._connect, transaction, clients)


class _Clients:
    def __init__(self, connect, transaction, count):
        self._stopped, threads = threading.Event(), ThreadPoolExecutor(count)
        self._clients = [threads.submit(self._work, connect, transaction, n) for n in range(count)]
        threads.shutdown(wait=False)

    def _work(self, connect, transaction, seed):
        rng = random.Random(seed)
        with connect() as connection, connection.cursor() as cursor:
            while not self._stopped.wait(0.08):
                connection.begin()
                try:
                    for statement in transaction(rng):
                        cursor.execute(statement)
                    self._stopped.wait(0.04)  # so that some are open when a snapshot starts
                    connection.commit()
                except pymysql.OperationalError as error:
                    if error.args[0] != pymysql.constants.ER.LOCK_DEADLOCK:
                        raise

    def check(self):
        """Raise if a client has failed."""
        for client in self._clients:
            if client.done():
                client.result()

    def kill(self):
        """Returns when no transaction is open."""
        self._stopped.set()
        for client in self._clients:
            client.result()
