"""Recovery of sparse signals: from the signs of measurements, and from few samples."""

__all__: list[str] = []
