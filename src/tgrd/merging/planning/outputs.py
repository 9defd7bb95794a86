"""What a plan says of masks, keypoints and angles that will be lost, and of where merged.pt will differ."""

from collections.abc import Iterable

from tgrd.common.errors import listed
from tgrd.detectors.base import Teacher
from tgrd.detectors.extras import EXTRAS, Task
from tgrd.detectors.yolo.detector import Yolo
from tgrd.merging.job import Job, Outline
from tgrd.merging.models.joined import Joined, parts_of
from tgrd.merging.models.stock_file import fits_ultralytics
from tgrd.merging.models.stock_limits import least_release, stock_limits


def lost_outputs(job: Job, method: str, outline: Outline) -> list[str]:
    """Return a sentence, with the cure, for each output of a model that the merged model will not give."""
    sentences = []
    for name, model in job.models.items():
        if (extras := job.extras(name)) and name not in outline.unchanged:
            what = "a student" if method == "distil" else "a branch"
            sentences.append(
                f"The {extras} of {name} are lost, since {what} learns only boxes. --method join keeps them."
            )
        if displaced := job.displaced(name):
            cure = (
                "To keep both, rename one with --names." if job.keeps_extras else "--method join keeps them."
            )
            left_out = "" if name in job.given_by else f" So {name} is left out."
            sentences.append(
                f"The {extras_in_words(displaced.values())} that {name} gives for {listed(list(displaced))} "
                f"are lost, since another model gives a class of that name.{left_out} {cure}"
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
    """Return what a user of the result will meet: classes with new names, and the limits of merged.pt."""
    return _renamed_classes(job) + _stock_limits(job, outline)


def name_apart(name: str, task: Task) -> str:
    """Return the name under which a class stands beside a namesake that has another kind of output."""
    return f"{name}_{task}"


def extras_in_words(tasks: Iterable[Task]) -> str:
    return " and ".join(EXTRAS[task] for task in dict.fromkeys(tasks))


def _renamed_classes(job: Job) -> list[str]:
    sentences = []
    for name, model in job.models.items():
        tasks = dict(zip(model.classes, model.tasks, strict=True))
        aliased = set(job.aliases.get(name, {}).values()).intersection(job.given_by.get(name, []))
        pairs = [(one, new) for one in job.classes for new in aliased if new == name_apart(one, tasks[new])]
        if pairs:
            sentences.append(
                f"Another model gives {listed([one for one, _ in pairs])} too, and a class has one kind of "
                f"output. So the {extras_in_words(tasks[new] for _, new in pairs)} of {name} come with "
                f"{listed([new for _, new in pairs])}, and such an object is reported under both names."
            )
    return sentences


def _stock_limits(job: Job, outline: Outline) -> list[str]:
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
