"""Recovery of sparse signals: from the signs of measurements, and from few samples."""

from beam_sketches.signals.spectra import sparse_fourier, sparse_hadamard

__all__ = ["sparse_fourier", "sparse_hadamard"]
