"""What an element may be with ``input_batched=True``."""

from collections.abc import Sequence

from beam_sketches.core.codecs.columns import Column, from_polars, is_instance
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.fields import TEXT


def records_of(batch: Column) -> Sequence[object]:
    if type(batch) is list or type(batch) is tuple:
        return batch
    if isinstance(batch, TEXT):  # splitlines() would also cut at characters that JSON text may hold
        lines = batch.split("\n") if isinstance(batch, str) else bytes(batch).split(b"\n")
        return [line for line in lines if line and not line.isspace()]
    batch = from_polars(batch)
    if is_instance(batch, "pandas", "DataFrame"):
        return list(batch.to_dict("records"))
    for method in ("to_pylist", "tolist"):  # of Arrow; of NumPy and pandas
        if hasattr(batch, method) and getattr(batch, "ndim", None) != 0:
            return list(getattr(batch, method)())
    raise InvalidUpdateError(
        "with input_batched=True an element must be a list of records, lines of JSON, an array or "
        f"a table, not a {type(batch).__name__}"
    )
