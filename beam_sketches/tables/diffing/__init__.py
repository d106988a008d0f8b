"""The work behind ``diff``.

1. ``columns`` matches the two sides' columns by name.
2. ``evidence`` counts what each column's text could be, and ``rules`` decides from that how the
   column is compared. All the columns' rules together are the ``plan``.
3. ``sides`` reads each side's files: a ``reading`` respells the cells, and they are sketched.
4. ``comparing`` subtracts the sketches, and has the files read again for keys and ``details``.
"""
