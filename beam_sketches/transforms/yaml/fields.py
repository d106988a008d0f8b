"""The fields that hold a sketch's items: from their schema to its type, and back."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from apache_beam.pvalue import PCollection
from apache_beam.typehints import Optional
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.codecs.type_names import FLOATS, TYPES
from beam_sketches.transforms.yaml.rows import Names, Schema, required, schema_of

_ADDRESSES = ("ip", "ipv4", "ipv6")


class ItemFields:
    """An answer gives each field back in its own type, unless the sketch's type is another."""

    def __init__(self, pcoll: PCollection, value: Names, key_type: object = None) -> None:
        self._single = isinstance(value, str)
        self.schema: Schema = [(name, required(hint)) for name, hint in schema_of(pcoll, value)]
        self._hints = [hint for _, hint in self.schema]
        types = [datetime if hint is Timestamp else hint for hint in self._hints]
        self.item_type = types[0] if self._single else types
        """What the schema says the key_type or value_type is."""

        self._texts = [False] * len(types)
        if key_type is not None:
            self._follow(key_codec(key_type, 1).name)

    def _follow(self, key_type: str) -> None:
        names = _field_types(key_type)
        if key_type.startswith("(") == self._single or len(names) != len(self.schema):
            return  # one field holds a whole tuple, or else the sketch will refuse the rows
        for place, full in enumerate(names):
            name, hint = full.removesuffix("|None"), self._hints[place]
            if name in _ADDRESSES:
                hint, self._texts[place] = str, True
            elif name in FLOATS:
                hint = float
            elif name in ("decimal", "date") or (name == "datetime" and hint is not Timestamp):
                hint = TYPES[name]
            self._hints[place] = hint
            self.schema[place] = self.schema[place][0], hint if name == full else Optional[hint]

    def cells(self, item: object) -> list[object]:
        """The values of the fields, for one key or value of an answer."""
        parts = item if isinstance(item, tuple) and not self._single else [item]
        return list(map(_cell, parts, self._hints, self._texts))

    def rows(self, found: Iterable[Sequence[object]]) -> list[Sequence[object]]:
        """From each ``(key, *numbers)`` of an answer, the values of a row."""
        return [(*self.cells(key), *numbers) for key, *numbers in found]


def _field_types(key_type: str) -> list[str]:
    """The fields of a row are never null as a whole."""
    return key_type[1 : key_type.rindex(")")].split(",") if "(" in key_type else [key_type]


def _cell(part: object, hint: object, as_text: bool) -> object:
    if isinstance(part, datetime) and hint == Timestamp:
        return Timestamp.from_utc_datetime(part.replace(tzinfo=UTC))
    return str(part) if as_text and part is not None else part
