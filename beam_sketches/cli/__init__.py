"""The beam-sketches command. Beam is imported only by what needs it, as it is slow to load."""

from beam_sketches.cli.app import main

__all__ = ["main"]
