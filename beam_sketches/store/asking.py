"""Ask one question of many sums, which need not have the same parameters."""

from collections.abc import Sequence
from typing import Any

from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError
from beam_sketches.core.totals import Total
from beam_sketches.measures import answering
from beam_sketches.measures.answering import Query
from beam_sketches.measures.questions import KeysFound, Question


def answers_of(query: Query | None, totals: Sequence[Total | Exception | None]) -> list[Any]:
    """For each total its answer, or the exception that it gave. Other entries stay as they are."""
    values: list[Any] = list(totals)
    alike: dict[int, dict[int, Total]] = {}  # ``answers`` takes the totals of one template
    for place, total in enumerate(totals):
        if not isinstance(total, Total):
            continue
        if isinstance(query, Question) and not isinstance(total.template, query.kinds):
            values[place] = IncompatibleSketchError(
                f"this question is for {kinds_of(query)}, not a {type(total.template).__name__}"
            )
        else:
            alike.setdefault(id(total.template), {})[place] = total
    for chosen in alike.values():
        answers = answering.answers(query, list(chosen.values()))
        for index, place in enumerate(chosen):
            values[place] = answers.errors.get(index, answers.values[index])
            if isinstance(query, Question) and isinstance(values[place], InvalidParameterError):
                raise values[place]  # the question is at fault, and not the group
    return values


def kinds_of(question: Question) -> str:
    """The sketches that can answer, for messages."""
    names = (kind.__name__.replace("RankSketch", "QuantileSketch") for kind in question.kinds)
    return " or ".join(names)


def key_rows(answer: object) -> object:
    """An answer about active keys as ``(key, weight, whole)`` for each. Any other is kept."""
    if isinstance(answer, KeysFound):
        return [(key, weight, answer.whole) for key, weight in answer.keys]
    if isinstance(answer, dict):
        return [(key, answer[key], True) for key in sorted(answer, key=sort_key)]
    return answer
