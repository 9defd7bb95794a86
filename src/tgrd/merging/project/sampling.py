"""Sparing the first model a pass over all the images, where a graft would use none of its boxes."""

import numpy as np

from tgrd.config.training import Runtime
from tgrd.data.dataset import Dataset
from tgrd.detectors.inference import detect
from tgrd.labelling.filling import count_boxes, fill_plainly, pool
from tgrd.merging.job import Job
from tgrd.runtime.processes import single_world

_SHARE, _LEAST_IMAGES = 0.1, 32  # of the sample
_LEAST_ABSENT = 10  # classes. With fewer, a sample may have missed them all by chance


def sample_for_a_graft(job: Job, runtime: Runtime) -> Dataset | None:
    """Return a sample with the first model's boxes, or None if all the images must be labelled.

    A sample will do if every image is labelled for the classes that the other models give, and it leaves no
    doubt that the merge is a graft. That is so if it lacks most of the first model's classes.
    """
    given, settings = job.data.given, job.settings
    count = max(_LEAST_IMAGES, round(_SHARE * len(given)))
    needed = [name for model, own in job.given_by.items() if model != job.first for name in own]
    has_gaps = not given.labelled[:, np.isin(given.classes, [*needed, *job.improved])].all()
    is_little_work = count >= len(given) or given.labelled.all()
    if has_gaps or is_little_work or settings.method == "distil" or settings.student:
        return None
    sample = given.take(np.sort(np.random.default_rng(0).choice(len(given), count, replace=False)))
    found = detect(job.models[job.first], sample, single_world(runtime), label=f"sampling with {job.first}")
    sample = fill_plainly(sample, pool([found], given.classes), job.data.label.threshold)
    is_clear = len(absent_from(sample, job)) >= max(_LEAST_ABSENT, len(job.given_by[job.first]) / 2)
    return sample if is_clear or settings.method == "graft" or job.improved else None


def absent_from(sample: Dataset, job: Job) -> list[str]:
    """Return the first model's classes of which a sample has no box."""
    counts = dict(zip(sample.classes, count_boxes(sample), strict=True))
    return [name for name in job.given_by[job.first] if not counts[name]]
