"""Recovery of sparse signals: from the signs of measurements, and from few samples."""

from beam_sketches.signals.one_bit import OneBitSensor, OneBitSums
from beam_sketches.signals.spectra import sparse_fourier, sparse_hadamard

__all__ = ["OneBitSensor", "OneBitSums", "sparse_fourier", "sparse_hadamard"]
