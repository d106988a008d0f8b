"""The tutorial's three steps write the same bytes."""

import shlex
import subprocess

import pytest

from beam_sketches.cli import main
from pipelines.cluster.kafka import Message
from tests import manual

pytestmark = pytest.mark.flink


def test_tutorial(flink, kafka, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *shell, batch, stream = manual.blocks(manual.ROOT / "docs/tutorial.md")
    for line in filter(None, "".join(block.code for block in shell).splitlines()):
        program, *arguments = shlex.split(line, comments=True)
        assert not (subprocess.call(line, shell=True) if program == "printf" else main(arguments))
    program = {"__name__": "__main__"}
    exec(batch.code, program)
    expected = {path.name: path.read_bytes() for path in sorted(tmp_path.glob("batch/*"))}
    assert [*expected.values()][2:] == [(tmp_path / "now.sketch").read_bytes()]

    lines = [
        x for name in ("early", "late") for x in (tmp_path / f"{name}.csv").read_text().split()[1:]
    ]
    topic = kafka.create_topic()
    kafka.produce(topic, [Message(line.encode(), int(line.split(",")[0])) for line in lines])
    here = dict(flag.split("=", 1) for flag in flink.flags() if "=" in flag)
    code = stream.code
    for shown, real in {
        "localhost:8099": here["--job_endpoint"] + " --job_server_timeout=3600",
        "localhost:50000": here["--environment_config"],
        "localhost:9092": kafka.servers,
        "localhost:8097": flink.expansion_service,
        "sessions": topic,
        "/shared": str(tmp_path / "live"),
    }.items():
        assert shown in code
        code = code.replace(shown, real)
    exec(code, program)
    written = [tmp_path / "live" / name for name in expected]
    flink.job("online").wait_for(lambda: all(path.exists() for path in written), "the snapshots")
    assert {path.name: path.read_bytes() for path in written} == expected
