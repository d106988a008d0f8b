"""A key as text that is safe in a file's name: its fields, quoted as in a URL, between commas."""

import ipaddress
from collections.abc import Callable
from datetime import date, datetime, time
from typing import get_args, get_origin
from urllib.parse import quote, unquote, unquote_to_bytes

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.group_keys.forms import restored

_NULL = "@null"  # no quoted text has an @, so this differs from the key "None"


def to_text(key: object) -> str:
    key = restored(key)
    if isinstance(key, tuple):
        return ",".join(map(to_text, key))
    if key is None:
        return _NULL
    return quote(key if isinstance(key, str | bytes) else str(key), safe="")


def text_reader(key_type: object) -> Callable[[str], object]:
    """The inverse of ``to_text``. The function raises ValueError for text of another type."""
    fields = get_args(key_type) if get_origin(key_type) is tuple else key_type
    if isinstance(fields, tuple | list):
        readers = [text_reader(field) for field in fields]
        return lambda text: tuple(f(x) for f, x in zip(readers, text.split(","), strict=True))
    read = _field_reader(key_type)
    return lambda text: None if text == _NULL else read(text)


def _field_reader(key_type: object) -> Callable[[str], object]:
    choices = [kind for kind in get_args(key_type) if kind is not type(None)]
    if len(choices) == 1 and len(get_args(key_type)) == 2:  # such as ``str | None``
        key_type = choices[0]
    elif set(choices) == {ipaddress.IPv4Address, ipaddress.IPv6Address}:
        key_type = ipaddress.ip_address
    if key_type is bytes:
        return unquote_to_bytes
    if key_type is bool:
        return lambda text: bool(["False", "True"].index(text))
    is_time = key_type in (date, datetime, time)
    convert = key_type.fromisoformat if is_time else key_type  # type: ignore[attr-defined]
    if not callable(convert):
        raise InvalidParameterError(
            f"key_type must be a type such as str or int, a function of the key's text, or a "
            f"tuple of these, not {brief(key_type)}"
        )
    return lambda text: convert(unquote(text))
