"""The transforms for Beam YAML's python provider: rows with a schema in, flat rows out."""

from beam_sketches.transforms.yaml.answers import ActiveKeys, ExactTopKeys, HeavyHitters, Quantiles
from beam_sketches.transforms.yaml.change_streams import FromDebezium, FromUpserts
from beam_sketches.transforms.yaml.running import RunningSketch
from beam_sketches.transforms.yaml.store import ReadFromStore, WriteToStore
from beam_sketches.transforms.yaml.summarize import Summarize

__all__ = [
    "ActiveKeys",
    "ExactTopKeys",
    "FromDebezium",
    "FromUpserts",
    "HeavyHitters",
    "Quantiles",
    "ReadFromStore",
    "RunningSketch",
    "Summarize",
    "WriteToStore",
]
