"""One order for all keys, though Python has none between some of them."""

from datetime import datetime
from decimal import Decimal
from typing import Any


def sort_key(key: object) -> tuple[Any, ...]:
    """Keys that compare keep their order. None is least, and times with a zone are apart."""
    if isinstance(key, tuple):
        return "tuple", *map(sort_key, key)
    if isinstance(key, datetime):
        return "datetime", key.tzinfo is not None, key
    if isinstance(key, int | float | Decimal):
        return "number", key
    return () if key is None else (type(key).__name__, key)
