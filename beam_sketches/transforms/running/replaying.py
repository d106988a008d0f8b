"""Move a partial to a template that its own does not convert to, by adding its updates again.

Counters depend on the seed and the sizes of their sketch. A list of updates depends on neither, and
a stream's partials are mostly lists, since a bundle has few events for each key.
"""

from collections.abc import Sequence

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.totals import (
    Templates,
    Term,
    Total,
    converted,
    obstacle,
    opened,
    tuple_partial,
)
from beam_sketches.core.wire import records
from beam_sketches.measures import exact


def replayed(partial: bytes, old: Templates, new: Templates) -> list[bytes] | None:
    """Partials for ``new`` with the same updates; or None if those cannot be known or taken."""
    if not isinstance(old, tuple) and not isinstance(new, tuple):
        return _replayed([partial], old, new)
    if not isinstance(old, tuple) or not isinstance(new, tuple) or len(old) != len(new):
        return None
    terms = opened(partial)
    assert isinstance(terms, tuple)
    parts = [part for part in map(_replayed, terms, old, new) if part is not None]
    return [tuple_partial(parts)] if len(parts) == len(new) else None


def _replayed(terms: Sequence[Term], old: AnySketch, new: AnySketch) -> list[bytes] | None:
    if obstacle(old, new) is None:
        return [partial for term in terms for partial in converted(term, old, new)]
    data = Total(old, terms).records()
    # Another kind or type may read an event otherwise, as a float rounds a large integer.
    same_items = type(old) is type(new) and _item_type(old) == _item_type(new)
    if data is None or not same_items:
        return None
    updates, total = records.read([data]), Total(new)
    try:
        batch = algebra.codec_of(new).encode(exact.items(old, updates, slice(None)))
    except InvalidUpdateError:  # as for a key that is longer than the new template allows
        return None
    total.add_batch(batch, updates.weights)
    return total.partials()


def _item_type(template: AnySketch) -> str:
    return algebra.codec_of(template).name
