"""The sketches of ordered values, and the queries that they share (``ranks``).

``relative`` and ``subset_sums`` are one sketch each. Most of the rest decodes QuantileSketch.

Terms:

- A *code* is an unsigned integer that stands for a value, and sorts as the values do.
- An *interval*, or node, is all the codes with one prefix. It is the *parent* of the 16 *children*
  whose prefixes are 4 bits longer. A *level* is all the intervals with prefixes of one length.
- A level's counters are three *rows* of ``width`` *buckets*. In each row, an interval adds its
  weight, with a random sign, to one bucket.
- A *witness* of a child's weight is one of its three buckets, or its parent's weight.

The decoder goes down from the top level, which is counted exactly. ``peeling`` solves levels that
hold few intervals. ``tree`` takes over from there, and fits the children of the heavy intervals
(``level``, ``beliefs``) while it tracks how far the data surely reaches (``ends``). The result is
exact (``points``) or estimated (``estimate``). ``difference`` does the same for signed weights.
"""
