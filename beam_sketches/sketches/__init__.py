"""One module per sketch: its guarantee, its sizing, its update kernel and its decoder."""
