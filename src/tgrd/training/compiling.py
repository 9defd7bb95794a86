"""Compiling backbones and necks. Losses are left alone: their shapes follow the labels."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields

import torch

from tgrd.data.batch import Batch
from tgrd.detectors.base import Detector, Features


class _AnySizes(Batch):
    """A batch that tells its images' sizes only as a tensor. Numbers would become constants of the graph."""

    is_padded = True
    size_tensor: torch.Tensor = None  # type: ignore[assignment]


@contextmanager
def compiled_features(detectors: Sequence[Detector], is_mixed: bool) -> Iterator[None]:
    """Within the block, `features` is compiled: for any height and width if the images' sizes are mixed."""
    import torch._dynamo

    for detector in detectors:
        detector.features = _compiled(detector.features, is_mixed)  # type: ignore[method-assign, assignment]
    try:
        # The limit counts the graphs of one function, which detectors of a kind share.
        limit = torch._dynamo.config.recompile_limit * len(detectors)
        with torch._dynamo.config.patch(recompile_limit=limit):
            yield
    finally:
        for detector in detectors:
            vars(detector).pop("features", None)


def _compiled(features: Callable[[Batch], Features], is_mixed: bool) -> Callable[[Batch], Features]:
    graph = torch.compile(features)

    def run(batch: Batch) -> Features:
        loose = _AnySizes(**{field.name: getattr(batch, field.name) for field in fields(batch)})
        vars(loose)["size_tensor"] = batch.size_tensor
        if is_mixed:
            torch._dynamo.maybe_mark_dynamic(loose.pixels, [2, 3])
        return graph(loose)

    return run
