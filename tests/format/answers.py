"""What each guarantee promises of some net weights. No sketch's own answer is consulted."""

import math
from fractions import Fraction
from itertools import accumulate


def _answer(query, *arguments, **expected):
    return {"query": query, "arguments": arguments, **expected}


def _heavy(net, share):
    return [key for key, weight in net.items() if weight >= share * sum(net.values())]


def _quantile(net, q):
    values = sorted(net)
    ranks = zip(values, accumulate(net[value] for value in values), strict=True)
    return next(value for value, weight in ranks if weight >= q * sum(net.values()))


def recovered(sketch, net):
    if modulus := sketch.parameters.get("modulus"):
        net = {key: weight % modulus for key, weight in net.items() if weight % modulus}
    return [_answer("recover", equals=list(net.items()))]


def sampled(sketch, net):
    return [
        _answer(
            "sample", sample_of=list(net.items()), at_least=sketch.parameters["sample_size"] // 2
        )
    ]


def exact_sum(sketch, net):
    finite = sum(Fraction(x) * weight for x, weight in net.items() if abs(x) != math.inf)
    return [_answer("read", values=sum(net.values()), finite=str(finite))]


def changes(sketch, net):
    assert len(net) <= sketch.parameters["k"]
    return [_answer("heavy_changes", equals=list(net.items()))]


def distinct(sketch, net):
    error = sketch.parameters["relative_error"] * len(net) + 1
    return [_answer("estimate", between=[len(net) - error, len(net) + error])]


def heavy_hitters(sketch, net):
    share = sketch.parameters["threshold"]
    if not sketch.parameters.get("estimates", True):
        return [_answer("candidates", includes=_heavy(net, share), at_most=int(3 / share))]
    return [_answer("heavy_hitters", includes=_heavy(net, share), among=_heavy(net, share / 2))]


def quantiles(sketch, net):
    error = sketch.parameters["epsilon"]
    return [
        _answer("quantile", q, between=[_quantile(net, q - error), _quantile(net, q + error)])
        for q in (0.25, 0.5, 0.75)
    ]


def relative_quantiles(sketch, net):
    error, found = sketch.parameters["relative_error"], []
    for q in (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1):
        value = _quantile(net, q)
        slack = error * abs(value) if value not in (-math.inf, math.inf) else 0
        found.append(_answer("quantile", q, between=[value - slack, value + slack]))
    return found


def positives(sketch, net):
    most = sketch.design.k + sketch.design.guarantee.extra_items
    if not sketch.design.guarantee.extra_items:
        return [_answer("positives", equals=sorted(net))]
    return [_answer("positives", includes=sorted(net), at_most=most)]


def differences(only_left, only_right, changed):
    return [_answer("differences", equals=[only_left, only_right, changed])]


def direction(sensor, net):
    length = math.hypot(*net.values())
    unit = [(index, value / length) for index, value in net.items()]
    return [_answer("recover", near=unit, squared_error=sensor.parameters["error"])]
