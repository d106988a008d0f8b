"""Write FOLDER/s.sketch in a process that is about to run out of room.

python -m tests.failures.writers WRITER FOLDER {killed,limited,plain}
"""

import resource
import signal
import sys
import tempfile
from pathlib import Path

from beam_sketches import SparseSketch
from beam_sketches.cli import main

KEYS = range(2000)
ROOM = 16_384
"""Bytes: enough for an empty sketch, and too few for one of KEYS."""


def sketch_of(keys):
    sketch = SparseSketch(len(KEYS))
    sketch.update_many(keys)
    return sketch


def merge(inputs, folder):
    return main(["merge", f"{inputs}/keys.sketch", "-o", f"{folder}/s.sketch"])


def build(inputs, folder):
    flags = ["--column=id", f"--capacity={len(KEYS)}", "-o", f"{folder}/s.sketch"]
    return main(["build", "keys", f"{inputs}/keys.csv", *flags])


def transform(inputs, folder):
    import apache_beam as beam

    from beam_sketches.transforms import ReadSketches, WriteSketches

    with beam.Pipeline(argv=["--runner=FnApiRunner", "--no_save_main_session"]) as pipeline:
        _ = pipeline | ReadSketches(f"{inputs}/keys.sketch") | WriteSketches(f"{folder}/s")
    return 0


WRITERS = {"merge": merge, "build": build, "transform": transform}


def prepare(inputs):
    Path(inputs, "keys.sketch").write_bytes(sketch_of(KEYS).to_bytes())
    Path(inputs, "keys.csv").write_text("\n".join(["id", *map(str, KEYS)]))


def run(writer, folder, fate):
    with tempfile.TemporaryDirectory(dir=Path(folder).parent) as inputs:
        prepare(inputs)
        # A rehearsal fills the caches, so that the limit meets the sketch and no other file.
        assert WRITERS[writer](inputs, inputs) == 0
        if fate == "killed":  # by the system, in the middle of the write, with no clean-up
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        if fate != "plain":
            resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM, ROOM))
        return WRITERS[writer](inputs, folder)


if __name__ == "__main__":
    sys.exit(run(*sys.argv[1:]))
