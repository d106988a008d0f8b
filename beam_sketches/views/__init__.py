"""How a sketch is shown: in a report, in a notebook and on a terminal. Nothing here is public.

``answers`` lays out any question's answer as a table. ``contents`` says what to show of one sketch,
and ``over_time`` of a store, as the blocks of ``blocks``. ``page`` turns those into HTML.
Only ``charts`` imports matplotlib.
"""
