"""How many failures a promised rate allows in a finite run."""

import math

FALSE_ALARM = 1e-4


def allowed_failures(trials, rate):
    """The least count that a true failure ``rate`` exceeds in under one run of 10,000."""
    count, covered = -1, 0.0
    while covered < 1 - FALSE_ALARM:
        count += 1
        ways = math.log(math.comb(trials, count))
        covered += math.exp(ways + count * math.log(rate) + (trials - count) * math.log1p(-rate))
    return count
