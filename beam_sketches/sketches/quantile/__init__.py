"""The sketches of ordered values, and the queries that they share."""
