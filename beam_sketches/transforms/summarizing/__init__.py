"""Summarize: several measures of the same rows, on the one fold.

Terms: a *measure* is one column of the output, and a ``Summary`` is all of them. Its state is a
tuple of sketches, which travel as one partial; see ``core.totals``.

The invariant: a row is in every measure whose field it has, or it is a dead letter and in none.

How data moves: ``transform`` gives the measures their types, and runs the steps of Sketch or of
RunningSketch with two parts of its own. ``updates`` encodes a buffer of rows for all the sketches
at once. ``finish`` asks each measure's question, and ``rows`` makes typed rows of the answers.
"""
