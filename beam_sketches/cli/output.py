"""All that the command prints. Keys are untrusted text, so control characters are escaped."""

import json
import math
import sys
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

Record = Mapping[str, Any]


def note(message: str) -> None:
    """Print one line on standard error."""
    print(f"beam-sketches: {_printable(message)}", file=sys.stderr)


def print_json(document: Record) -> None:
    print(json.dumps(_plain(document), allow_nan=False))


def print_table(columns: Sequence[str], records: Sequence[Record]) -> None:
    """Print the records under a header, with numbers aligned to the right."""
    cells = []
    for name in columns:
        values = [_plain(record[name]) for record in records]
        texts = [name, *map(_text, values)]
        align = str.rjust if all(isinstance(x, int | float) for x in values) else str.ljust
        width = max(map(len, texts))
        cells.append([align(text, width) for text in texts])
    for row in zip(*cells, strict=True):
        _print_line("  ".join(row).rstrip())


def print_fields(record: Record) -> None:
    width = max(map(len, record))
    for name, value in record.items():
        _print_line(f"{name:<{width}}  {_text(_plain(value))}")


def _print_line(line: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding))


def _plain(value: Any) -> Any:
    """The value in the types of strict JSON."""
    match value:
        case np.generic():
            return _plain(value.item())
        case float() if math.isinf(value):
            return "Infinity" if value > 0 else "-Infinity"
        case datetime():
            return value.isoformat()
        case bytes():
            return value.hex()
        case uuid.UUID():
            return str(value)
        case Mapping():
            return {name: _plain(item) for name, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
    return value


def _text(value: Any) -> str:
    if isinstance(value, str) and (not value or value != value.strip()):
        return repr(value)  # the quotes show the padding
    return _printable(str(value))


def _printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
