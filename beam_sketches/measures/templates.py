"""Templates: the empty sketches that tell a transform what to build."""

import warnings
from collections.abc import Mapping

import beam_sketches
from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.linear import LinearSketch

Template = AnySketch | Mapping[str, object]
"""An empty sketch, or for configuration files its class's name under "type" and its arguments."""

_VALUE_LIMIT = 80_000_000  # Dataflow Streaming Engine's, the tightest among the runners


def checked_template(template: Template) -> AnySketch:
    """A private, empty sketch. Warns if it can outgrow what a runner takes as one value."""
    sketch = _from_config(template) if isinstance(template, Mapping) else template
    if not isinstance(sketch, LinearSketch):
        raise InvalidParameterError(
            f"the template must be an empty sketch, such as QuantileSketch(), not {brief(sketch)}"
        )
    if sketch.nbytes and not algebra.is_empty(sketch):
        raise InvalidParameterError(
            "the template holds data, which every worker would count again; pass "
            "template.empty_like(), and add the data to the result with MergeSketches"
        )
    if (size := algebra.table_bytes(sketch)) > _VALUE_LIMIT:
        warnings.warn(
            f"a {algebra.constructor_call(sketch)} can grow to "
            f"{size / 1e6:,.0f} MB, and a streaming job on Dataflow fails on a value over "
            f"{_VALUE_LIMIT // 10**6} MB; ask for less, lower max_key_bytes, or split the data "
            "among the keys of a PerKey transform",
            stacklevel=3,
        )
    return sketch.empty_like()


def display_data(template: AnySketch) -> dict[str, object]:
    """The template's kind and parameters, for a runner's job page."""
    shown = {name: str(value) for name, value in template.parameters.items()}
    return {"sketch": type(template).__name__, **shown, "max_bytes": algebra.table_bytes(template)}


def _from_config(config: Mapping[str, object]) -> AnySketch:
    exported = (getattr(beam_sketches, name) for name in beam_sketches.__all__)
    classes = {
        cls.__name__: cls
        for cls in exported
        if isinstance(cls, type) and issubclass(cls, LinearSketch) and cls is not LinearSketch
    }
    arguments = dict(config)
    if (name := arguments.pop("type", None)) not in classes:
        raise InvalidParameterError(
            f"the template's type must be one of {', '.join(classes)}, not {brief(name)}"
        )
    return classes[name](**arguments)
