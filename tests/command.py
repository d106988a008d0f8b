"""The ``command`` fixture, which runs beam-sketches in this process."""

import json
from pathlib import Path

import pytest

from beam_sketches import from_bytes
from beam_sketches.cli import main


def _not_json(literal):
    raise AssertionError(f"{literal} is not JSON")


class Command:
    """Runs the command in this process. Arguments are split at spaces."""

    def __init__(self, capfd):
        self._capfd = capfd
        self.notes = ""

    def run(self, arguments, status=0):
        actual = main(arguments.split())
        printed, self.notes = self._capfd.readouterr()
        assert actual == status, self.notes
        return printed

    def json(self, arguments):
        return json.loads(self.run(f"{arguments} --json"), parse_constant=_not_json)

    def build(self, arguments):
        self.run(f"build -o out.sketch {arguments}")
        return from_bytes(Path("out.sketch").read_bytes())

    def error(self, arguments):
        assert self.run(arguments, status=2) == ""
        (line,) = self.notes.splitlines()
        return line


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capfd)
