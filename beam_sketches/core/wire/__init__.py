"""The stored form: the frame around a sketch, and the code for its counters."""
