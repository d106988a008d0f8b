"""The ways in which CSV files quote a cell. Both parsers know only doubled quotes, or none."""

import csv
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from _csv import Reader

csv.field_size_limit(1 << 26)

_QUOTED = {"double": r'"(?:[^"]|"")*"', "backslash": r'"(?:[^"\\]|\\(?s:.)|"")*"'}


class Quoting(NamedTuple):
    style: str
    delimiter: str

    spaced: bool = False
    """Whether a space follows every delimiter."""

    @property
    def mark(self) -> str:
        """The delimiter, for a pattern."""
        return rf"\x{ord(self.delimiter):02x}"

    @property
    def rows(self) -> str:
        """A pattern for any number of sound rows at the start of a text, in Arrow's syntax."""
        lead, space = (" *", " ") if self.spaced else ("", "")
        plain = rf'[^"{space}{self.mark}\r\n][^{self.mark}\r\n]*'
        cell = rf"{lead}(?:{plain}|{_QUOTED[self.style]} *)?"
        return rf"\A(?:{cell}(?:{self.mark}{cell})*(?:\r\n?|\n|\z))*"

    def doubled(self, text: str) -> str:
        """With doubled quotes in place of escaped ones. Outside quotes a backslash is itself."""
        if self.style != "backslash" or "\\" not in text:
            return text
        cell = rf"(?<![^{self.mark}\r\n]){' *' * self.spaced}{_QUOTED[self.style]}"
        return re.sub(cell, lambda found: re.sub(r'\\(["\\])', _unescaped, found[0]), text)

    def reader(self, lines: Iterable[str]) -> "Reader":
        quoting: Any = csv.QUOTE_NONE if self.style == "none" else csv.QUOTE_MINIMAL
        return csv.reader(
            lines, quoting=quoting, delimiter=self.delimiter, skipinitialspace=self.spaced
        )


def _unescaped(found: re.Match[str]) -> str:
    return '""' if found[1] == '"' else found[1]
