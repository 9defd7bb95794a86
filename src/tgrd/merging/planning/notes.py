"""What a plan says in words: who gives a class, what will be lost, and where merged.pt will differ."""

from collections.abc import Iterable, Mapping, Sequence

from tgrd.common.errors import listed
from tgrd.detectors.base import Teacher
from tgrd.detectors.extras import EXTRAS, Task
from tgrd.detectors.yolo.detector import Yolo
from tgrd.labelling.filling import count_boxes
from tgrd.merging.job import Job
from tgrd.merging.models.joined import Joined, parts_of
from tgrd.merging.models.stock_file import fits_ultralytics
from tgrd.merging.models.stock_limits import least_release, stock_limits
from tgrd.merging.planning.plan import Plan


def on_classes(job: Job) -> list[str]:
    """Say which classes do not simply come from the one model that knows them."""
    notes, taken = [], taken_classes(job)
    for name, model in job.models.items():
        own = job.given_by.get(name, [])
        if earlier := [label for label in model.classes if label not in (*own, *taken.get(name, ()))]:
            notes.append(f"An earlier model gives these of {name}'s classes: {listed(earlier)}.")
        if united := [label for label in own if job.sources[label] != name]:
            notes.append(f"What {name} finds of these is added to an earlier model's: {listed(united)}.")
    if job.new_classes:
        notes.append(
            f"No model knows {listed(job.new_classes, 30)}. They are learned from their labels, as boxes."
        )
    return notes


def taken_classes(job: Job) -> dict[str, list[str]]:
    """Return, by model, the classes that it loses to a later model which gives more than boxes for them."""
    order, taken = list(job.models), {}
    for place, (name, model) in enumerate(job.models.items()):
        others = [label for label in model.classes if label not in job.given_by.get(name, [])]
        if later := [label for label in others if order.index(str(job.sources[label])) > place]:
            taken[name] = later
    return taken


def on_taken(taken: Mapping[str, Sequence[str]], sources: Mapping[str, str | None]) -> list[str]:
    """Warn of the classes of `taken_classes`, since the later model may have learned other objects."""
    return [
        f"What {name} finds of {listed(classes)} is NOT KEPT. A later model "
        f"({listed(list(dict.fromkeys(str(sources[label]) for label in classes)))}) has a class of the same "
        "name with more than boxes, and takes it. If that model learned other objects or views, or to keep "
        "both, give its class another name with --names MODEL=FILE."
        for name, classes in taken.items()
    ]


def unused_labels(job: Job, unchanged: Sequence[str]) -> list[str]:
    if job.images is None:
        return []
    counts = dict(zip(job.classes, count_boxes(job.images.given).tolist(), strict=True))
    if not (unused := [f"{name} ({counts[name]})" for name in unchanged if counts[name]]):
        return []
    return [
        f"Nothing is learned from the labels of {listed(unused)}, since their model is kept as it is. "
        "To learn a class from its labels and keep the others exactly, name it after --improve."
    ]


def lost_outputs(job: Job, plan: Plan) -> list[str]:
    """Return a sentence, with the cure, for each output of a model that the merged model will not give."""
    sentences = []
    for name, model in job.models.items():
        if (extras := job.extras(name)) and name in plan.models_as("donor", "teacher"):
            what = "a student" if plan.method == "distil" else "a branch"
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
        if unread := sorted({kind for part, _ in parts_of(model) for kind in part.unread}):
            sentences.append(
                f"The {' and '.join(unread)} of {name} are lost, since only boxes are read from this file. "
                "Give the checkpoint that it was made from."
            )
    if job.student and (extras := EXTRAS.get(job.student.task, "")):
        sentences.append(f"The student's own {extras} are lost, since it learns only boxes.")
    for label in job.improved:
        if extras := EXTRAS.get(job.tasks[str(job.sources[label])][label], ""):
            sentences.append(
                f"The {extras} of {listed([label])} are lost, since --improve learns only boxes."
            )
    return sentences


def on_result(job: Job, plan: Plan) -> list[str]:
    """Return what a user of the result will meet: new names, boxes without masks, and merged.pt's limits."""
    return _renamed_classes(job) + _boxes_only(job, plan) + _stock_limits(job, plan)


def name_apart(name: str, task: Task) -> str:
    """Return the name under which a class stands beside a namesake that has another kind of output."""
    return f"{name}_{task}"


def extras_in_words(tasks: Iterable[Task]) -> str:
    return " and ".join(EXTRAS[task] for task in dict.fromkeys(tasks))


def _renamed_classes(job: Job) -> list[str]:
    sentences = []
    for name, tasks in job.tasks.items():
        aliased = set(job.aliases.get(name, {}).values()).intersection(job.given_by.get(name, []))
        pairs = [(old, new) for old in job.classes for new in aliased if new == name_apart(old, tasks[new])]
        if pairs:
            sentences.append(
                f"Another model gives {listed([old for old, _ in pairs])} too, and a class has one kind of "
                f"output. So the {extras_in_words(tasks[new] for _, new in pairs)} of {name} come with "
                f"{listed([new for _, new in pairs])}, and such an object is reported under both names."
            )
    return sentences


def _boxes_only(job: Job, plan: Plan) -> list[str]:
    """Beside a model that gives more than boxes, a user expects the same of the classes that are added."""
    kept = [
        job.tasks[name][label] for name in plan.models_as("whole", "exact") for label in job.given_by[name]
    ]
    extras = extras_in_words(task for task in kept if task != "detect")
    if not (extras and job.new_classes):
        return []
    return [
        f"The new classes ({listed(job.new_classes)}) will have only boxes and no {extras}, even if their "
        f"labels have them. For {extras}, train a model of these classes in Ultralytics, and merge that."
    ]


def _stock_limits(job: Job, plan: Plan) -> list[str]:
    kept = [named for name in plan.models_as("whole", "exact") for named in job.networks(name)]
    if not any(any(names) for _, names in kept):  # every class will come from one trained network
        return _release_warnings(job.base.with_classes(job.classes)) if isinstance(job.base, Yolo) else []
    if not fits_ultralytics(model := Joined.of_named(kept, job.classes)):
        return []
    return _release_warnings(model) + [
        f"{limit.sentence()} This limit is merged.pt's alone. The closing text will measure it."
        for limit in stock_limits(model)
    ]


def _release_warnings(model: Teacher) -> list[str]:
    release = least_release(model)
    return [] if release == "8.3" else [f"merged.pt will need Ultralytics {release} or newer, for its head."]
