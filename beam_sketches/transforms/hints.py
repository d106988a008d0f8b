"""Where Beam forces ``Any``.

Beam takes the annotations of ``process``, of ``expand`` and of a mapped function as type hints.
They choose coders, and are checked against the user's steps before and after. Under
``--performance_runtime_type_check``, a step's hint is also held against the dead letters of the
step before it, so what follows a step with dead letters takes an ``Element``.
"""

from typing import Any, TypeAlias

Element: TypeAlias = Any
"""A user's value. As a hint, ``object`` refuses rows with a schema, and fits no typed step."""
Several: TypeAlias = Any
"""What ``expand`` takes or gives, if not just one collection. Beam warns of any other hint."""
