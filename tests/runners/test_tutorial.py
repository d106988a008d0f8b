"""The tutorial's steps give the same answers."""

import shlex
import subprocess

import pytest

from beam_sketches import SketchError, SketchStore
from beam_sketches.cli import main
from pipelines.cluster.kafka import Message
from tests import manual

pytestmark = pytest.mark.flink


def test_tutorial(flink, kafka, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    *shell, batch, stream, asking = manual.blocks(manual.ROOT / "docs/tutorial.md")
    commands = "".join(block.code for block in shell).splitlines()
    for line in (x for x in commands if x and not x.startswith("#")):
        program, *arguments = shlex.split(line, comments=True)
        assert not (subprocess.call(line, shell=True) if program == "printf" else main(arguments))
    program = {"__name__": "__main__"}
    exec(batch.code, program)

    def answers():
        capsys.readouterr()
        exec(asking.code, {})
        return capsys.readouterr().out.splitlines()

    assert answers() == asking.prints
    [last] = SketchStore("online").select().sketches("online").values()
    assert last.to_bytes() == (tmp_path / "now.sketch").read_bytes()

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

    def has_all_snapshots():
        try:
            return SketchStore(tmp_path / "live/online").span()[1].timestamp() >= 180
        except (SketchError, TypeError):  # there is no folder yet, or no file in it
            return False

    flink.job("online").wait_for(has_all_snapshots, "the snapshots")
    monkeypatch.chdir(tmp_path / "live")
    assert answers() == asking.prints
