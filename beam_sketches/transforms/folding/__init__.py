"""The one path from a collection's elements to the answers of its groups.

Terms:

- An *update* is an item and a weight. To *consolidate* updates is to add up the weights of equal
  items, and to drop those that come to 0.
- A *slot* is a stretch of time whose events all end up in the same windows, or in one snapshot.
- A *group* is a key in a slot.
- A *partial* is one bundle's updates of one group, as bytes: a list while they are few, and else
  a sketch. ``core.totals`` has the format, and adds partials up.
- To *fold* a bundle is to turn its elements into partials.

The invariant: each element is in exactly one partial or one dead letter, and a bundle holds nothing
when it ends. Since partials add up, no answer depends on where bundles begin and end.

How data moves:

1. ``fold`` buffers elements without looking at them, within the ``budget``.
2. ``reading`` turns a full buffer into checked columns, as ``elements`` says where the fields are.
   Keys become small numbers (``labels``), and ``times`` become ``slots``.
3. ``holding`` numbers the groups, and keeps their updates in ``lists`` until the bundle ends.
4. ``adding`` shuffles the partials, and adds them up for each key and window.
5. ``finish`` answers, many groups at a time.
"""
