"""The plan of a merge: what will be done, and why."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from tgrd.common.errors import UserError, listed
from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.config.training import Train
from tgrd.detectors.extras import EXTRAS
from tgrd.labelling.filling import count_boxes
from tgrd.merging.job import Job, Outline, Training
from tgrd.merging.planning.choice import METHODS, choose
from tgrd.merging.planning.cost import flops
from tgrd.merging.planning.outputs import lost_outputs, stock_warnings


@dataclass(frozen=True)
class Plan:
    method: str = ""
    reason: str = ""
    architecture: str = ""
    image_size: list[int] = field(default_factory=list)
    compute: float = 0  # over the first model's: exact if there are no steps, and else at most
    first_flops: int = 0
    least_compute: float = 0
    steps: int = 0
    more_steps: int = 0  # for larger branches, if the first ones fall short
    sources: dict[str, str | None] = field(default_factory=dict)  # as in `Job`
    given_by: dict[str, list[str]] = field(default_factory=dict)  # as in `Job`
    boxes: dict[str, int] = field(default_factory=dict)  # of each class, in the training images
    too_few: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)  # classes
    added: list[str] = field(default_factory=list)  # as in `Job`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lost_outputs: list[str] = field(default_factory=list)  # those of the warnings that the result repeats

    def save(self) -> None:
        write_json(paths.MERGE_PLAN, asdict(self))

    @staticmethod
    def load() -> "Plan":
        return Plan(**read_json(paths.MERGE_PLAN))

    def text(self, seconds: float, more_seconds: float = 0) -> str:
        """Word the plan for a person, who will wait `seconds` in all, and `more_seconds` if needed."""
        few = listed([f"{name} ({self.boxes[name]})" for name in self.too_few], 12)
        least, most = (f"{one:.2f}" for one in (self.least_compute, self.compute))
        compute = f"{f'{least} to ' * (least != most)}{most} × the first model's compute"
        more = f"up to {self.more_steps:,} more steps for larger branches, about {_duration(more_seconds)}"
        rows = {
            "Method": f"{self.method}, since {self.reason}",
            "Classes": f"{len(self.sources)}, of which {len(self.unchanged)} stay exactly as they are",
            "Too few boxes": few if self.method != "join" else "",
            "Architecture": self.architecture,
            "Size": f"{max(self.image_size)} px, {compute}",
            "Steps": f"{self.steps:,}" if self.steps else "none",
            "Time expected": f"about {_duration(seconds)} in all{', on one device' * bool(self.steps)}",
            "If needed": more if self.more_steps else "",
        }
        lines = [f"{name + ':':15}{text}" for name, text in rows.items() if text]
        return "\n".join([*lines, *self.notes, *(f"warning: {one}" for one in self.warnings)])


def make_plan(job: Job, train: Train) -> tuple[Plan, list[tuple[Training, int]]]:
    """Return the plan, and each of its trainings with its number of steps."""
    method, reason = choose(job)
    outline = METHODS[method].outline(job)
    if outline.is_join:
        method, reason = "join", "there is no model that can become a branch"
    trainings = [
        (one, job.settings.schedule(one.recipe, train, one.trained.spec.family, one.images).steps)
        for one in outline.trainings
    ]
    changed = {one for name, own in job.given_by.items() if name not in outline.unchanged for one in own}
    changed |= set(job.improved)
    unchanged = [one for one, source in job.sources.items() if source and one not in changed]
    first = next(iter(job.models.values()))
    unit = flops(first) if method == "join" else job.unit
    unit = unit or round(outline.compute) or 1  # an ONNX graph may have no layer that is counted
    least = (outline.least_compute or outline.compute) / unit
    _require_within_limit(job, method, outline, least)
    lost = lost_outputs(job, method, outline) + _lost_by_improving(job)
    plan = Plan(
        method=method,
        reason=reason,
        architecture=outline.architecture,
        image_size=list((first if method == "join" else job.base).spec.image_size),
        compute=round(outline.compute / unit, 3),
        first_flops=unit,
        least_compute=round(least if trainings else outline.compute / unit, 3),
        steps=sum(steps for one, steps in trainings if one.is_certain),
        more_steps=sum(steps for one, steps in trainings if not one.is_certain),
        sources=job.sources,
        given_by=job.given_by,
        boxes=job.boxes,
        too_few=job.too_few(),
        unchanged=unchanged,
        added=job.added,
        notes=_notes_on_classes(job),
        warnings=[*outline.warnings, *_unused_labels(job, unchanged), *lost, *stock_warnings(job, outline)],
        lost_outputs=lost,
    )
    return plan, trainings


def _require_within_limit(job: Job, method: str, outline: Outline, least: float) -> None:
    if job.settings.compute is None or least <= job.settings.compute:
        return
    cures = {
        "join": "give --data with images of the later models' classes, so that they become branches",
        "graft": "use --method distil, which makes one network",
    }
    raise UserError(
        f"--compute {job.settings.compute:g} cannot be met. The cheapest {method} costs "
        f"{math.ceil(100 * least) / 100:.2f} times the first model: {outline.architecture}. Raise --compute, "
        f"or {cures.get(method, 'name a smaller --student')}."
        + "".join(f"\n{one}" for one in outline.warnings if "joined whole" in one)
    )


def _lost_by_improving(job: Job) -> list[str]:
    models = {one: job.models[str(job.sources[one])] for one in job.improved}
    tasks = {one: model.tasks[model.classes.index(one)] for one, model in models.items()}
    return [
        f"The {EXTRAS[task]} of {listed([one])} are lost, since --improve learns only boxes."
        for one, task in tasks.items()
        if task != "detect"
    ]


def _notes_on_classes(job: Job) -> list[str]:
    notes = []
    for name, model in job.models.items():
        own = job.given_by.get(name, [])
        if taken := [one for one in model.classes if one not in own]:
            order = list(job.models)
            later = [one for one in taken if order.index(str(job.sources[one])) > order.index(name)]
            if earlier := [one for one in taken if one not in later]:
                notes.append(f"An earlier model gives these of {name}'s classes: {listed(earlier)}.")
            if later:
                notes.append(
                    f"A later model gives these of {name}'s classes, with more than boxes: {listed(later)}."
                )
        if united := [one for one in own if job.sources[one] != name]:
            notes.append(f"What {name} finds of these is added to an earlier model's: {listed(united)}.")
    if job.new_classes:
        notes.append(f"No model knows {listed(job.new_classes, 30)}. They are learned from their labels.")
    return notes


def _unused_labels(job: Job, unchanged: Sequence[str]) -> list[str]:
    if job.images is None:
        return []
    counts = dict(zip(job.classes, count_boxes(job.images.given).tolist(), strict=True))
    if not (unused := [f"{one} ({counts[one]})" for one in unchanged if counts[one]]):
        return []
    return [
        f"Nothing is learned from the labels of {listed(unused)}, since their model is kept as it is. "
        "To learn a class from its labels and keep the others exactly, name it after --improve."
    ]


def _duration(seconds: float) -> str:
    if seconds < 85:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
