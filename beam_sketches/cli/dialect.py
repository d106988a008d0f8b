"""The flags that say how files are written. They are here so that --help loads no Arrow."""

import argparse
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What the user said about how the files are written. None leaves it to the file."""

    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    trim: bool = False
    skip_bad_rows: bool = False


def add_dialect_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how the files are written (default: detected)").add_argument
    add("--encoding", metavar="NAME", help="of text with no byte-order mark, such as cp1252")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="between cells: one character, or tab")
    add("--header-line", type=_line, metavar="N", help="the line that names the columns")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 03/04/2024")
    add("--trim", action="store_true", help="remove the spaces around cells of text files")
    add("--skip-bad-rows", action="store_true", help="count rows that cannot be read, and go on")


def dialect_of(args: argparse.Namespace) -> Dialect:
    return Dialect(**{field.name: getattr(args, field.name) for field in fields(Dialect)})


def _delimiter(text: str) -> str:
    mark = "\t" if text in ("tab", r"\t") else text
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one punctuation mark or 'tab', not {text!r}")
    return mark


def _line(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"lines count from 1, so {text!r} is none")
    return int(text)
