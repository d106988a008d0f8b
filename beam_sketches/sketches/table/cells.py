"""The forms of a column's values, from an Arrow array or a list of Python objects."""

import dataclasses
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence, Sized
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.columns import Column, is_instance, is_missing
from beam_sketches.core.codecs.keys import from_arrow
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.hashing import mix
from beam_sketches.core.jit import Ints, Words, frozen, kernel
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches.table import forms
from beam_sketches.sketches.table.spelling import of_integers, parsed

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NATIVE = {str: pa.large_string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_TIME = np.dtype([("tag", "u1"), ("seconds", "<i8"), ("nanos", "<u4")])


def fields_of(row: object) -> Mapping[object, object] | None:
    """The fields of a mapping, a named tuple, a ``beam.Row`` or a dataclass."""
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    return None


class FormEncoder:
    """Makes the forms of values. With ``parse``, text counts as the value that it spells."""

    def __init__(self, salt: int, parse: bool) -> None:
        self._salt, self._parse = salt, parse

    def forms(self, column: Column) -> Keys:
        return self._of_list(column) if isinstance(column, list) else self._of_arrow(column)

    def field_hashes(self, name: str, column: Column) -> Words:
        """Each cell's term in its row's hash, which is the sum over fields. A null's is zero."""
        label = fingerprints(Keys.of_strings([b"s" + name.encode(errors="replace")]), self._salt)
        return self._pairs(label.repeat(len(column)), self.forms(column))

    def _pairs(self, labels: Words, values: Keys, *, nulls_count: bool = False) -> Words:
        """A hash of each value together with its label: a field's name, or an index in a list.

        A null gives 0, and so counts as absent, unless ``nulls_count``.
        """
        hashes = fingerprints(values, self._salt)
        terms = np.empty(len(values), dtype=np.uint64)
        _pair(frozen(labels), frozen(hashes), values.starts, values.ends, nulls_count, terms)
        return terms

    def _of_arrow(self, column: pa.Array) -> Keys:
        kind, types = column.type, pa.types
        if column.null_count == len(column):
            return _nulls(len(column))
        if types.is_dictionary(kind):
            return self._of_arrow(column.dictionary_decode())
        if types.is_run_end_encoded(kind):
            return self._of_list(column.to_pylist())
        if isinstance(column, pa.ExtensionArray):
            is_uuid = kind.extension_name == "arrow.uuid"
            return self.forms(column.to_pylist() if is_uuid else column.storage)
        found = self._of_present(column)
        if not column.null_count:
            return found
        present = column.is_valid().to_numpy(zero_copy_only=False)
        return Keys.between(found.data, found.starts, np.where(present, found.ends, found.starts))

    def _of_present(self, column: pa.Array) -> Keys:
        """The forms of the cells that are not null. The caller blanks the others."""
        kind, types = column.type, pa.types
        name = str(kind).removeprefix("large_").removesuffix("_view")
        if types.is_fixed_size_binary(kind):
            column, name = column.cast(pa.large_binary()), "binary"
        if name in ("string", "binary"):
            if self._parse:
                return parsed(from_arrow(column))
            return _tagged(forms.TEXT if name == "string" else forms.BYTES, from_arrow(column))
        if types.is_integer(kind) and kind != pa.uint64():
            whole = column.cast(pa.int64())
            return of_integers(
                np.frombuffer(whole.buffers()[1], np.int64, len(whole), 8 * whole.offset)
            )
        if types.is_float16(kind):
            column = column.cast(pa.float32())
        numeric = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
        if any(test(kind) for test in numeric):  # a float prints as its shortest decimal
            return parsed(from_arrow(column.cast(pa.large_string())))
        if types.is_temporal(kind) and not types.is_interval(kind):
            return self._of_times(column)
        if types.is_struct(kind):
            total = np.zeros(len(column), dtype=np.uint64)
            for field, values in zip(kind, column.flatten(), strict=True):
                total += self.field_hashes(field.name, values)
            return _hashed(forms.MAPPING, total)
        if types.is_map(kind):
            offsets = column.offsets.to_numpy()
            names, values = column.values[offsets[0] : offsets[-1]].flatten()
            return self._of_mappings(names, values, np.diff(offsets))
        if hasattr(column, "flatten") and hasattr(kind, "value_type"):
            lengths = pc.list_value_length(column).fill_null(0).to_numpy()
            return self._of_lists(column.flatten(), lengths)
        raise InvalidUpdateError(f"values of type {kind} cannot be compared")

    def _of_times(self, column: pa.Array) -> Keys:
        kind, types = column.type, pa.types
        storage = pa.int32() if kind.bit_width == 32 else pa.int64()
        ticks = column.view(storage).fill_null(0).to_numpy().astype(np.int64)
        if types.is_date(kind):
            tag, rate = forms.DATE, 1
            ticks = ticks * 86_400 if types.is_date32(kind) else ticks // 1000
        else:
            tag, rate = forms.CLOCK, _PER_SECOND[kind.unit]
            if types.is_timestamp(kind):
                tag = forms.INSTANT if kind.tz else forms.NAIVE
            elif types.is_duration(kind):
                tag = forms.DURATION
        records = np.empty(len(ticks), dtype=_TIME)
        records["tag"], records["seconds"] = tag, ticks // rate
        records["nanos"] = ticks % rate * (10**9 // rate)
        if self._parse and tag == forms.NAIVE:
            records["tag"][ticks % (86_400 * rate) == 0] = forms.DATE
        return Keys.of_width(records.view(np.uint8), forms.TIME_BYTES)

    def _of_lists(self, items: Column, lengths: Ints) -> Keys:
        places = np.arange(len(items)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        terms = self._pairs(places.astype(np.uint64), self.forms(items), nulls_count=True)
        return _hashed(forms.LIST, _sums(terms, lengths))

    def _of_mappings(self, names: Column, values: Column, lengths: Ints) -> Keys:
        labels = fingerprints(FormEncoder(self._salt, False).forms(names), self._salt)
        return _hashed(forms.MAPPING, _sums(self._pairs(labels, self.forms(values)), lengths))

    def _of_list(self, values: list[Item]) -> Keys:
        """Arrow would coerce a mix of types to one, so each type is converted alone."""
        kinds = set(map(type, values)) - {type(None)}
        if not kinds:
            return _nulls(len(values))
        if len(kinds) == 1 and (native := _NATIVE.get(kinds.pop())) is not None:
            try:
                return self._of_arrow(pa.array(values, native))
            except OverflowError:
                return parsed(_texts(["" if x is None else Decimal(x) for x in values]))
            except UnicodeEncodeError as error:
                raise InvalidUpdateError(f"{brief(error.object)} holds a lone surrogate") from None
        groups = defaultdict(list)
        for place, value in enumerate(values):
            zoned = getattr(value, "tzinfo", None) is not None
            groups[type(value), zoned, getattr(value, "dtype", None)].append(place)
        starts, ends = np.empty((2, len(values)), dtype=np.int64)
        buffers, size = [], 0
        for places in groups.values():
            part = self._of_alike([values[place] for place in places])
            starts[places], ends[places] = part.starts + size, part.ends + size
            buffers.append(part.data)
            size += len(part.data)
        return Keys.between(np.concatenate(buffers), starts, ends)

    def _of_alike(self, values: list[Item]) -> Keys:
        """The forms of values that all have one type."""
        first = values[0]
        if type(first) in _NATIVE:
            return self._of_list(values)
        if isinstance(first, np.number | np.bool_ | np.datetime64) and first.dtype.kind != "c":
            return self._of_arrow(_array(np.array(values)))
        for base, plain in (str, str.__str__), (int, int), (float, float):
            if isinstance(first, base):
                return self._of_list([plain(x) for x in values])
        if is_missing(first):
            return _nulls(len(values))
        if isinstance(first, Decimal):
            return parsed(_texts(values))
        if isinstance(first, bytes | bytearray | memoryview):
            return self._of_arrow(pa.array(map(bytes, values), pa.large_binary()))
        if isinstance(first, uuid.UUID):
            if self._parse:
                return _tagged(forms.TEXT, _texts(values))
            return _tagged(forms.UUID, Keys.of_strings([x.bytes for x in values]))
        if is_instance(first, "pandas", "Timestamp", "Timedelta"):  # these may hold nanoseconds
            ticks = np.array([x.to_numpy() for x in values])
            column = _array(ticks)
            if getattr(first, "tzinfo", None) is not None:
                column = column.view(pa.timestamp(column.type.unit, "UTC"))
            return self._of_arrow(column)
        if is_instance(first, "apache_beam.utils.timestamp", "Timestamp"):
            return self._of_arrow(pa.array([x.micros for x in values], pa.timestamp("us", "UTC")))
        if isinstance(first, datetime):
            return self._of_arrow(_array(values, pa.timestamp("us", first.tzinfo and "UTC")))
        if isinstance(first, date | timedelta) or (isinstance(first, time) and not first.tzinfo):
            return self._of_arrow(_array(values))
        if fields_of(first) is not None:
            rows = [fields_of(x) or {} for x in values]
            names, items = list(chain(*rows)), [x for row in rows for x in row.values()]
            return self._of_mappings(names, items, _lengths(rows))
        if isinstance(first, list | tuple) or (isinstance(first, np.ndarray) and first.ndim):
            return self._of_lists(list(chain(*values)), _lengths(values))
        raise InvalidUpdateError(f"{brief(first)}, a {type(first).__name__}, cannot be compared")


@kernel
def _pair(
    labels: Words, hashes: Words, starts: Ints, ends: Ints, nulls_count: bool, terms: Words
) -> None:
    for i in range(len(terms)):
        counts = nulls_count or starts[i] != ends[i]
        terms[i] = mix(hashes[i] + mix(~labels[i])) if counts else np.uint64(0)


def _array(values: Column, kind: pa.DataType | None = None) -> pa.Array:
    try:
        return pa.array(values, kind)
    except (pa.ArrowException, OverflowError) as error:
        raise InvalidUpdateError(f"a value cannot be compared: {error}") from None


def _lengths(values: Sequence[Sized]) -> Ints:
    return np.fromiter(map(len, values), dtype=np.int64, count=len(values))


def _sums(terms: Words, lengths: Ints) -> Words:
    running = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(terms)])
    ends = np.cumsum(lengths)
    sums: Words = running[ends] - running[ends - lengths]
    return sums


def _nulls(count: int) -> Keys:
    return Keys.of_lengths(np.empty(0, dtype=np.uint8), np.zeros(count, dtype=np.int64))


def _texts(values: Sequence[object]) -> Keys:
    return Keys.of_strings([str(value).encode() for value in values])


def _tagged(tag: int, bodies: Keys) -> Keys:
    return Keys.joined([Keys.of_width(np.full(len(bodies), tag, dtype=np.uint8), 1), bodies])


def _hashed(tag: int, hashes: Words) -> Keys:
    return _tagged(tag, Keys.of_width(hashes.view(np.uint8), 8))
