"""The key of a group, in every form that the package needs. No other module spells one.

==================  ==========================  ==============================================
To                  Use                         And back with
==================  ==========================  ==============================================
Compare, or index   ``canonical``, ``of_field`` ``restored``
Cross a shuffle     ``portable``                ``restored``
Keep in state       ``to_bytes``                ``from_bytes``
Store in a table    ``to_arrow``                ``from_arrow``
Name a file         ``to_text``                 ``text_reader``
==================  ==========================  ==============================================

Every function that takes a key takes it as the user gave it, or in its canonical form.
"""

from beam_sketches.core.group_keys.arrow import from_arrow, to_arrow
from beam_sketches.core.group_keys.forms import (
    GLOBAL_KEY,
    canonical,
    from_bytes,
    needs_marking,
    of_field,
    plain,
    portable,
    primary_key,
    restored,
    to_bytes,
)
from beam_sketches.core.group_keys.text import text_reader, to_text

__all__ = [
    "GLOBAL_KEY",
    "canonical",
    "from_arrow",
    "from_bytes",
    "needs_marking",
    "of_field",
    "plain",
    "portable",
    "primary_key",
    "restored",
    "text_reader",
    "to_arrow",
    "to_bytes",
    "to_text",
]
