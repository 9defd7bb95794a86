"""Scoring IDTD between detectors on two samples of probe images."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.config.method import Idtd
from tgrd.config.training import Runtime
from tgrd.data.batch import Batch
from tgrd.data.dataset import Dataset
from tgrd.data.loading import PlainBatches, stream
from tgrd.detectors.base import Detector, Features
from tgrd.method.idtd import Pair, Probe, score_table
from tgrd.runtime.processes import single_world


def probe_sets(data: Dataset, settings: Idtd) -> tuple[Dataset, Dataset]:
    """Two disjoint samples of the training images with a shared class, or of all if too few have one."""
    pool = np.flatnonzero(data.has_instance(data.classes))
    pool = np.random.default_rng(settings.seed).permutation(pool if len(pool) >= 2 else len(data))
    if len(pool) < 2:
        raise UserError("IDTD needs at least two training images, one to fit on and one to score.")
    wanted = settings.fit_images + settings.eval_images
    pool = pool[:wanted]
    cut = min(max(1, len(pool) * settings.fit_images // wanted), len(pool) - 1)
    return data.take(pool[:cut]), data.take(pool[cut:])


def measure(
    detectors: Mapping[str, Detector],
    pairs: Sequence[Pair],
    settings: Idtd,
    image_size: tuple[int, int],
    runtime: Runtime,
    images: Dataset,
) -> dict[str, dict[str, float]]:
    """Scores to six decimals, which is far below their sampling noise."""
    world = single_world(runtime)
    device = world.device
    for detector in detectors.values():
        detector.freeze().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def probe(data: Dataset, label: str) -> Probe:
        batches = PlainBatches(data, image_size, settings.batch_size)

        def one_pass() -> Iterator[tuple[Batch, dict[str, Features]]]:
            for batch in progress(
                stream(batches, range(len(batches)), device, world.workers), label, len(batches)
            ):
                yield batch, {name: detector.features(batch) for name, detector in detectors.items()}

        return one_pass

    fit, held_out = probe_sets(images, settings)
    channels = {name: detector.channels for name, detector in detectors.items()}
    table = score_table(
        channels, pairs, probe(fit, "fitting adaptors"), probe(held_out, "scoring"), settings, device
    )
    return {anchor: {name: round(score, 6) for name, score in row.items()} for anchor, row in table.items()}
