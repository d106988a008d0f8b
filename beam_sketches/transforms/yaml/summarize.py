"""Summarize for YAML, where each measure is its class's name under "type" and its arguments."""

from collections.abc import Mapping

from apache_beam.pvalue import PCollection

from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.summarizing import transform
from beam_sketches.transforms.yaml.rows import ErrorHandling, RowTransform


class Summarize(RowTransform):
    """Several measures of each group, as in ``measures: {p: {type: Mean, field: ms}}``.

    With ``every``, ``initial`` may name an input of this transform that has the rows to start from.
    Other options are those of ``beam_sketches.transforms.Summarize``.
    """

    def __init__(
        self,
        *,
        measures: Mapping[str, Mapping[str, object]],
        shards: int | None = None,
        error_handling: ErrorHandling = None,
        **options: Element,
    ) -> None:
        super().__init__(error_handling)
        self._measures, self._shards, self._options = measures, shards, options

    def expand(self, pcoll: PCollection | Mapping[str, PCollection]) -> Several:
        options = dict(self._options)
        if isinstance(pcoll, Mapping):
            inputs = dict(pcoll)
            if options.get("initial") in inputs:
                options["initial"] = inputs.pop(options["initial"])
            [pcoll] = inputs.values()
        summarize = transform.Summarize(self._measures, **options)
        if self._shards is not None:
            summarize = summarize.with_shards(self._shards)
        return self._with_errors(pcoll, summarize)
