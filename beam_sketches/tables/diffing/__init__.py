"""The work behind ``diff``: agreeing on the columns, reading their cells, and the passes."""
