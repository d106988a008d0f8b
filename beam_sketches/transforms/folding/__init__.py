"""From a bundle of elements to partial sketches, their sums and the answers."""
