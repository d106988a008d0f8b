"""A fast path for rows: keys and hashes from Arrow's raw bits, not from canonical ``forms``.

Equal values have equal bits only if both sides have the same Arrow type, so no saved sketch uses
this.
"""

import numpy as np
import pyarrow as pa

from beam_sketches.core.codecs.keys import from_arrow
from beam_sketches.core.hashing import mix
from beam_sketches.core.jit import Bytes, Words, frozen, kernel, u64
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches.table import forms

_INTEGER = np.dtype([("tag", "u1"), ("value", "<i8")])


def integer_keys(column: pa.Array) -> Keys:
    """Forms of one width, for a column of signed integers. A null has the empty form."""
    records = np.empty(len(column), dtype=_INTEGER)
    records["tag"] = forms.INTEGER
    records["value"] = _data(column).view(f"i{column.type.bit_width // 8}")
    keys = Keys.of_width(records.view(np.uint8), _INTEGER.itemsize)
    if not column.null_count:
        return keys
    present = column.is_valid().to_numpy(zero_copy_only=False)
    return Keys.between(keys.data, keys.starts, np.where(present, keys.ends, keys.starts))


def _data(column: pa.Array) -> Bytes:
    width = column.type.bit_width // 8
    return np.frombuffer(column.buffers()[1], np.uint8, width * len(column), width * column.offset)


def add_bits(hashes: Words, column: pa.Array, label: int) -> None:
    """Add to each row's hash a term for its cell in this flat column, unless that is null."""
    if column.null_count < len(column):
        valid = np.frombuffer(column.buffers()[0] if column.null_count else b"", np.uint8)
        _add(hashes, frozen(_words(column, label)), frozen(valid), column.offset, u64(label))


def _words(column: pa.Array, salt: int) -> Words:
    """Words that are equal where the cells are."""
    kind = column.type
    if kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary()):
        return fingerprints(from_arrow(column), salt)
    if pa.types.is_dictionary(kind):  # the code of a null is arbitrary
        codes = _data(column.indices).view(f"i{kind.index_type.bit_width // 8}")
        return _words(column.dictionary, salt).take(codes, mode="clip")
    if kind == pa.bool_():
        return _words(column.cast(pa.uint8()), salt)
    data, width = _data(column), kind.bit_width // 8
    if width > 8:
        return fingerprints(Keys.of_width(data, width), salt)
    if pa.types.is_floating(kind):
        with np.errstate(invalid="ignore"):
            values = data.view(f"f{width}").astype(np.float64, copy=False) + 0.0  # -0.0 becomes 0.0
        values[np.isnan(values)] = np.nan  # all NaNs get the same bits
        return values.view(np.uint64)
    return data.view(f"u{width}").astype(np.uint64, copy=False)


@kernel
def _add(hashes: Words, words: Words, valid: Bytes, offset: int, label: int) -> None:
    """``valid`` is Arrow's validity bitmap, or empty if no cell is null."""
    for i in range(len(hashes)):
        if not len(valid) or (valid[(offset + i) >> 3] >> ((offset + i) & 7)) & 1:
            hashes[i] += mix(mix(words[i] ^ label) + label)
