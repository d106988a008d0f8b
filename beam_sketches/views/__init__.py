"""How a sketch is shown: in a report, in a notebook and on a terminal. Nothing here is public.

``contents`` says what to show of each kind of sketch, as the blocks of ``blocks``. ``page`` turns
those into HTML. Only ``charts`` imports matplotlib.
"""
