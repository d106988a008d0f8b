"""Rows as keys of a sketch: one form for each value, and a fingerprint for each row."""
