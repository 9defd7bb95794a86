"""What a plan says of masks, keypoints and angles that will be lost, and of where merged.pt will differ."""

from tgrd.detectors.base import Teacher
from tgrd.detectors.extras import EXTRAS
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.job import Job, Outline, some
from tgrd.merging.models.joined import Joined, parts_of
from tgrd.merging.models.stock_file import fits_ultralytics
from tgrd.merging.models.stock_limits import least_release, stock_limits


def lost_outputs(job: Job, method: str, outline: Outline) -> list[str]:
    """Return a sentence, with the cure, for each output of a model that the merged model will not give."""
    sentences = []
    for name, model in job.models.items():
        own = job.given_by.get(name, [])
        if (extras := job.extras(name)) and name not in outline.unchanged:
            what = "a student" if method == "distil" else "a branch"
            sentences.append(
                f"The {extras} of {name} are lost, since {what} learns only boxes. --method join keeps them."
            )
        taken = {
            one: EXTRAS[task]
            for one, task in zip(model.classes, model.tasks, strict=True)
            if task != "detect" and one not in own and task != _task_of(job, one)
        }
        if taken:
            sentences.append(
                f"The {' and '.join(dict.fromkeys(taken.values()))} that {name} gives for "
                f"{some(list(taken))} are lost, since another model gives a class of that name. To keep "
                "both, rename one with --names."
            )
        if unread := sorted({one for part, _ in parts_of(model) for one in part.unread}):
            sentences.append(
                f"The {' and '.join(unread)} of {name} are lost, since only boxes are read from this file. "
                "Give the checkpoint that it was made from."
            )
    if job.settings.student and job.start.task != "detect":
        sentences.append(f"The student's own {EXTRAS[job.start.task]} are lost, since it learns only boxes.")
    return sentences


def stock_warnings(job: Job, outline: Outline) -> list[str]:
    """Return what is known beforehand of how Ultralytics will run the models that are kept as they are."""
    kept = [named for name in job.given_by if name in outline.unchanged for named in job.networks(name)]
    if not kept:  # one network will be trained
        return _release_warnings(job.start.with_classes(job.classes)) if isinstance(job.start, Yolo) else []
    if not fits_ultralytics(model := Joined.of_named(kept, job.classes)):
        return []
    return _release_warnings(model) + [
        f"{limit.sentence()} Only merged.pt differs: `tgrd predict` and `tgrd export --format onnx` do not."
        for limit in stock_limits(model)
    ]


def _release_warnings(model: Teacher) -> list[str]:
    release = least_release(model)
    return [] if release == "8.3" else [f"merged.pt will need Ultralytics {release} or newer, for its head."]


def _task_of(job: Job, name: str) -> str:
    source = job.models[str(job.sources[name])]
    return source.tasks[source.classes.index(name)]
