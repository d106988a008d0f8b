"""Write the stored files of new cases: ``python -m tests.format.generate``."""

import pickle

from tests.format import cases
from tests.format.files import STORED, to_json


def sketch_files(name, case):
    sketch = case.make()
    sketch.update_many([item for item, _ in case.updates], [weight for _, weight in case.updates])
    files = {"sketch": sketch.to_bytes()}
    if not name.startswith(("pools-", "relative-")):
        files["transit"] = sketch._to_transit()
    if name == sketch._kind:
        files["pickle"] = pickle.dumps(sketch, protocol=4)
    return files


def sensor_files(name, case):
    sums = case.make().sums(*zip(*case.updates, strict=True))
    files = {"sums": sums.to_bytes(), "signs": sums.signs().tobytes()}
    if name.endswith("for-each"):
        files["pickle"] = pickle.dumps(sums, protocol=4)
    return files


def generate(folder=STORED):
    """A name that has any file is left alone: its files are the record of an earlier release."""
    folder.mkdir(exist_ok=True)
    for group, files_of in (cases.sketches(), sketch_files), (cases.sensors(), sensor_files):
        for name, case in group.items():
            if not any(folder.glob(f"{name}.*")):
                record = to_json({"updates": case.updates, "answers": case.answers()})
                for suffix, data in (files_of(name, case) | {"json": record}).items():
                    with (folder / f"{name}.{suffix}").open("xb") as file:
                        file.write(data)


if __name__ == "__main__":
    generate()
