"""An answer as a table, whichever question it is to. The command and the report both print these.

The columns follow from the question's shape, so a new question needs nothing here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.totals import Total
from beam_sketches.measures import answering, questions
from beam_sketches.measures.questions import Question
from beam_sketches.measures.shapes import entries
from beam_sketches.views import text


@dataclass(frozen=True)
class AnswerTable:
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]

    is_single: bool = False
    """Whether the answer is one value, in one row and one column."""

    figures: Mapping[str, object] = field(default_factory=dict)
    """What goes beside the rows, by its name in JSON."""

    caution: str = ""
    """Why the rows are not the whole answer."""

    def to_json(self, name: str) -> dict[str, object]:
        records = [dict(zip(self.columns, row, strict=True)) for row in self.rows]
        return {name: self.rows[0][0] if self.is_single else records, **self.figures}


@dataclass(frozen=True)
class Asked:
    """A question to sketches like ``template``, and what its answer is called."""

    name: str
    question: Question
    template: AnySketch

    column: str | None = None
    """In a store, the column of sketches."""

    @cached_property
    def answer_if_empty(self) -> object:
        return answering.answers(self.question, [Total(self.template)]).values[0]

    def numbers(self, answer: Any) -> dict[str, object]:  # noqa: ANN401
        """What the answer has in one row of a wide table. Every answer has the same labels."""
        match self.question:
            case questions.QuantilesOf(quantiles):
                return dict(zip_longest(map(text.q_label, quantiles), answer))
            case questions.KeySampleOf():
                return {"active": answer.estimate, "lower": answer.lower, "upper": answer.upper}
            case questions.ActiveKeysOf():
                return {"active": len(answer)}
        return {} if self.lists_keys else {self.name: answer}

    @property
    def lists_keys(self) -> bool:
        """Whether the answer has a row for each of some keys, and not a fixed number of values."""
        if isinstance(self.question, questions.QuantilesOf):
            return False
        return not isinstance(self.question.shape(self.template), str)

    def table(self, answer: Any) -> AnswerTable:  # noqa: ANN401  (it has the question's shape)
        match self.question:
            case questions.QuantilesOf(quantiles):
                return AnswerTable(("q", "value"), list(zip(quantiles, answer, strict=False)))
            case questions.KeySampleOf():
                return _keys_or_sample(answer)
            case questions.ActiveKeysOf():
                answer = sorted(answer.items(), key=lambda pair: sort_key(pair[0]))
        match self.question.shape(self.template):
            case [Mapping() as fields]:
                return AnswerTable(list(fields), entries(answer))
            case [_]:
                return AnswerTable([self.name], [[entry] for entry in answer])
            case Mapping() as fields:
                return AnswerTable(list(fields), [answer])
        return AnswerTable([self.name], [[answer]], is_single=True)


def _keys_or_sample(found: questions.KeysFound) -> AnswerTable:
    count = {"estimate": found.estimate, "lower": found.lower, "upper": found.upper}
    caution = (
        f"about {found.estimate:,} keys are active ({found.lower:,} to {found.upper:,}), too many "
        f"to list; this is a uniform sample of {len(found.keys):,}"
    )
    return AnswerTable(
        ("key", "weight"),
        found.keys,
        figures={"whole": found.whole, "count": count},
        caution="" if found.whole else caution,
    )
