"""Exact recovery of the keys with a non-zero net weight."""
