"""A stateful step outside a runner, where thousands of orders of arrival cost little."""

from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.timestamp import Timestamp


class Cell:
    """A key's state, kept as bytes, and its timer."""

    def __init__(self, spec, data=None):
        self.coder, self.data, self.due = spec.coder, data, None

    def read(self):
        return self.data and self.coder.decode(self.data)

    def write(self, value):
        self.data = self.coder.encode(value)

    def set(self, time):
        self.due = time

    def fire(self, callback, watermark):
        while self.due is not None and self.due <= Timestamp(watermark):
            time, self.due = self.due, None
            yield from callback(time, self, self) or ()


def split(outputs):
    """``(seconds, update)`` of the good ones, and the dead letters' errors."""
    good = [(float(x.timestamp), x.value) for x in outputs if not isinstance(x, TaggedOutput)]
    return good, [x.value[1][1] for x in outputs if isinstance(x, TaggedOutput)]
