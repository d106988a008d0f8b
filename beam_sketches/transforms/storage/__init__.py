"""Sketch files, on any file system that Beam knows."""
