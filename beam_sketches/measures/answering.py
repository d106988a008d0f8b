"""Answer one question for many groups at once: exactly for lists, and else from the sketch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from beam_sketches.core import algebra
from beam_sketches.core.totals import Total, outgrown
from beam_sketches.core.wire import records
from beam_sketches.measures.questions import UNANSWERED, Question

Query = Callable[[Any], object]
"""A Question, or a user's function of whichever kind of sketch the template is."""


class Answers(NamedTuple):
    values: list[Any]
    """One for each group; None where it failed."""

    errors: dict[int, Exception]
    """By the place of the group. One group's failure does not touch the others."""

    negative: set[int]
    """The groups with a negative net weight, if the question assumes that there is none."""


def answers(query: Query | None, totals: Sequence[Total]) -> Answers:
    """With no query, each answer is the group's sketch. For a Question, all have one template."""
    found = Answers([UNANSWERED] * len(totals), {}, set())
    if isinstance(query, Question) and totals:
        template = totals[0].template
        listed = [total.records() for total in totals]
        lists = records.read([data or b"" for data in listed])
        if query.needs_consolidated(lists) or outgrown(template, lists):
            lists = lists.consolidated()
        counted = [place for place, data in enumerate(listed) if data is None]
        found.values[:] = query.of_lists(template, lists, counted + outgrown(template, lists))
        found.negative.update(query.violations(lists))
    left = [place for place, value in enumerate(found.values) if value is UNANSWERED]
    Total.read_together([totals[place] for place in left])
    for place in left:
        try:
            sketch = totals[place].sketch()
            if query is not None and algebra.shows_negative_weight(sketch):
                found.negative.add(place)
            found.values[place] = sketch if query is None else query(sketch)
        except Exception as error:  # a user's function can raise anything
            found.values[place], found.errors[place] = None, error
    return found
