"""Let DuckDB add up stored sketches, and answer from them."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb

_MACROS = {
    "sketch_merge(sketch)": "sketch_merge_list(list(sketch))",
    "sketch_quantile(sketch, q)": "sketch_quantiles(sketch, [q])[1]",
}


def register_duckdb(connection: "duckdb.DuckDBPyConnection") -> None:
    """Give a DuckDB connection the aggregate ``sketch_merge``, and functions that answer from it.

    They are ``sketch_quantile(s, q)``, ``sketch_quantiles(s, qs)``, ``sketch_active_keys(s)``,
    ``sketch_heavy_hitters(s)``, ``sketch_top(s, n)``, ``sketch_distinct(s)``, ``sketch_count(s)``,
    ``sketch_sum(s)`` and ``sketch_mean(s)``. Keys come as text, and times as seconds.
    """
    from beam_sketches.store.sql_functions import FUNCTIONS  # it imports Arrow

    known = connection.sql("SELECT function_name FROM duckdb_functions()").fetchall()
    for name, (function, arguments, result) in FUNCTIONS.items():
        if (name,) not in known:
            types = [connection.sqltype(x) for x in (*arguments, result)]
            connection.create_function(
                name, function, types[:-1], types[-1], type="arrow", null_handling="special"
            )
    for signature, body in _MACROS.items():
        connection.execute(f"CREATE OR REPLACE TEMPORARY MACRO {signature} AS {body}")
