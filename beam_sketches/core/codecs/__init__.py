"""From what users pass (keys, values, times, weights, columns) to the arrays that kernels read."""
