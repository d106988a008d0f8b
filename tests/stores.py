"""Stores on loopback, which Beam's own clients reach: moto for S3, and a small WebHDFS."""

import json
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest


class Store(NamedTuple):
    url: str
    flags: list
    put: object
    """Stores bytes under a name. A name that ends in a slash makes a folder or its marker."""

    names: object


@pytest.fixture
def s3(monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    login = {"access_key_id": "made-up", "secret_access_key": "made-up"}
    place = {"endpoint_url": endpoint, "region_name": "us-east-1"}
    client = boto3.client("s3", **place, **{f"aws_{name}": x for name, x in login.items()})
    bucket = f"sketches-{os.urandom(4).hex()}"  # moto's buckets outlive its server
    client.create_bucket(Bucket=bucket)
    yield Store(
        f"s3://{bucket}",
        [f"--s3_{name}={x}" for name, x in (login | place).items()],
        lambda name, data: client.put_object(Bucket=bucket, Key=name, Body=data),
        lambda: [x["Key"] for x in client.list_objects_v2(Bucket=bucket).get("Contents", [])],
    )
    server.stop()


class _WebHdfs(BaseHTTPRequestHandler):
    """The calls of the WebHDFS REST API that Beam makes. A rename onto a file answers false."""

    def handle_call(self):
        address = urlsplit(self.path)
        query, root = dict(parse_qsl(address.query)), self.server.root
        path = root / unquote(address.path).removeprefix("/webhdfs/v1").lstrip("/")
        operation = query["op"]
        if operation == "CREATE" and "data" not in query:
            return self.answer(307, {}, Location=f"http://{self.headers['Host']}{self.path}&data=1")
        if operation == "CREATE":
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                while size := int(self.rfile.readline(), 16):
                    file.write(self.rfile.read(size + 2)[:-2])
            self.rfile.readline()
            return self.answer(201, {})
        if operation == "DELETE":
            if existed := path.exists():
                (shutil.rmtree if path.is_dir() else os.remove)(path)
            return self.answer(200, {"boolean": existed})
        if not path.exists():
            missing = {"exception": "FileNotFoundException", "message": "File does not exist"}
            return self.answer(404, {"RemoteException": missing})
        if operation == "RENAME":
            target = root / query["destination"].lstrip("/")
            if free := not target.exists():
                path.rename(target)
            return self.answer(200, {"boolean": free})
        if operation == "OPEN":
            return self.answer(
                200, path.read_bytes()[int(query["offset"]) :][: int(query["length"])]
            )
        if operation == "LISTSTATUS":
            listed = [_status(x, x.name) for x in path.iterdir()] if path.is_dir() else None
            statuses = [_status(path)] if listed is None else listed
            return self.answer(200, {"FileStatuses": {"FileStatus": statuses}})
        assert operation == "GETFILESTATUS", operation
        return self.answer(200, {"FileStatus": _status(path)})

    do_GET = do_PUT = do_DELETE = handle_call

    def answer(self, status, body, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(data)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


def _status(path, suffix=""):
    kind, length = ("DIRECTORY", 0) if path.is_dir() else ("FILE", path.stat().st_size)
    return {"pathSuffix": suffix, "type": kind, "length": length, "modificationTime": 0}


def _on_disk(root, url, flags):
    def put(name, data):
        (root / name.rpartition("/")[0]).mkdir(parents=True, exist_ok=True)
        if not name.endswith("/"):
            (root / name).write_bytes(data)

    def names():
        return sorted(str(x.relative_to(root)) for x in root.rglob("*") if x.is_file())

    root.mkdir(parents=True)
    return Store(url, flags, put, names)


@pytest.fixture
def hdfs(tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), _WebHdfs)
    server.root = tmp_path / "hdfs"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    flags = ["--hdfs_host=127.0.0.1", f"--hdfs_port={server.server_port}", "--hdfs_user=beam"]
    yield _on_disk(server.root / "data", "hdfs://data", flags)
    server.shutdown()
    server.server_close()


@pytest.fixture
def disk(tmp_path):
    return _on_disk(tmp_path / "disk", str(tmp_path / "disk"), [])
