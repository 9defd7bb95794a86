"""The plan of a merge: what will be done, and why."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.config.training import Train
from tgrd.labelling.filling import count_boxes
from tgrd.merging.job import Job, Training, some
from tgrd.merging.planning.choice import METHODS, choose
from tgrd.merging.planning.cost import flops, has_layers
from tgrd.merging.planning.outputs import lost_outputs, stock_warnings


@dataclass(frozen=True)
class Plan:
    method: str = ""
    reason: str = ""
    architecture: str = ""
    image_size: list[int] = field(default_factory=list)
    compute: float = 0  # over the first model's: exact if there are no steps, and else at most
    first_flops: int = 0
    steps: int = 0
    sources: dict[str, str | None] = field(default_factory=dict)  # as in `Job`
    given_by: dict[str, list[str]] = field(default_factory=dict)  # as in `Job`
    boxes: dict[str, int] = field(default_factory=dict)  # of each class, in the training images
    too_few: list[str] = field(default_factory=list)
    unchanged: list[str] = field(default_factory=list)  # classes
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lost_outputs: list[str] = field(default_factory=list)  # those of the warnings that the result repeats

    def save(self) -> None:
        write_json(paths.MERGE_PLAN, asdict(self))

    @staticmethod
    def load() -> "Plan":
        return Plan(**read_json(paths.MERGE_PLAN))

    def text(self, seconds: float) -> str:
        """Word the plan for a person, who will have waited `seconds` when the merge ends."""
        few = some([f"{name} ({self.boxes[name]})" for name in self.too_few], 12)
        compute = f"{'up to ' * bool(self.steps)}{self.compute:.2f} × the first model's compute"
        rows = {
            "Method": f"{self.method}, since {self.reason}",
            "Classes": f"{len(self.sources)}, of which {len(self.unchanged)} stay exactly as they are",
            "Too few boxes": few if self.method != "join" else "",
            "Architecture": self.architecture,
            "Size": f"{max(self.image_size)} px, {compute}",
            "Steps": f"{self.steps:,}" if self.steps else "none",
            "Time expected": f"about {_duration(seconds)} in all{', on one device' * bool(self.steps)}",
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
    unchanged = [one for one, source in job.sources.items() if source and one not in changed]
    first = next(iter(job.models.values()))
    unit = flops(first if has_layers(first) or method == "join" else job.base)
    unit = unit or round(outline.compute) or 1  # an ONNX graph may have no layer that is counted
    lost = lost_outputs(job, method, outline)
    plan = Plan(
        method=method,
        reason=reason,
        architecture=outline.architecture,
        image_size=list((first if method == "join" else job.base).spec.image_size),
        compute=round(outline.compute / unit, 3),
        first_flops=unit,
        steps=sum(steps for _, steps in trainings),
        sources=job.sources,
        given_by=job.given_by,
        boxes=job.boxes,
        too_few=job.too_few(),
        unchanged=unchanged,
        notes=_notes_on_classes(job),
        warnings=[*outline.warnings, *_unused_labels(job, unchanged), *lost, *stock_warnings(job, outline)],
        lost_outputs=lost,
    )
    return plan, trainings


def _notes_on_classes(job: Job) -> list[str]:
    notes = []
    for name, model in job.models.items():
        own = job.given_by.get(name, [])
        if taken := [one for one in model.classes if one not in own]:
            order = list(job.models)
            later = [one for one in taken if order.index(str(job.sources[one])) > order.index(name)]
            if earlier := [one for one in taken if one not in later]:
                notes.append(f"An earlier model gives these of {name}'s classes: {some(earlier)}.")
            if later:
                notes.append(
                    f"A later model gives these of {name}'s classes, with more than boxes: {some(later)}."
                )
        if united := [one for one in own if job.sources[one] != name]:
            notes.append(f"What {name} finds of these is added to an earlier model's: {some(united)}.")
    if job.new_classes:
        notes.append(f"No model knows {some(job.new_classes, 30)}. They are learned from their labels.")
    return notes


def _unused_labels(job: Job, unchanged: Sequence[str]) -> list[str]:
    if job.images is None:
        return []
    counts = dict(zip(job.classes, count_boxes(job.images.given).tolist(), strict=True))
    if not (unused := [f"{one} ({counts[one]})" for one in unchanged if counts[one]]):
        return []
    return [
        f"Nothing is learned from the labels of {some(unused)}, since their model is kept as it is. "
        "--method distil trains on them, and may lose the classes that the images hardly show."
    ]


def _duration(seconds: float) -> str:
    if seconds < 85:
        return f"{max(5, 5 * round(seconds / 5))} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
