"""Reading a merge's models and images, as its params.yaml names them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params, parse_section
from tgrd.config.society import Member
from tgrd.data.dataset import Dataset
from tgrd.detectors.base import History, Teacher
from tgrd.merging.job import Images, Job, base_of
from tgrd.merging.models.joined import parts_of
from tgrd.merging.planning.plan import Plan
from tgrd.merging.project.background import read_backgrounds
from tgrd.merging.project.sampling import absent_from
from tgrd.merging.settings import CARRIER, NEW_CLASSES, Merge, expert_file
from tgrd.training.members import load_member

# A params.yaml from before these keys existed keeps its meaning.
_IF_ABSENT = {"branch_sizes": (), "donor_size": None, "end_early": False, "refine": None}


class Inputs:
    """Each model is read once, when a stage first needs it. `read` holds any that the caller has read."""

    def __init__(self, params: Params, read: Mapping[str, Teacher] | None = None) -> None:
        section = _IF_ABSENT | dict(params.merge or {})
        self.params, self.settings = params, parse_section(Merge, section, "merge")
        self.entries = {name: entry for name, entry in params.experts.items() if name != NEW_CLASSES}
        self._read = dict(read or {})
        self._classes_of_files = {file: model.classes for file, model in self._read.items()}

    @cached_property
    def models(self) -> dict[str, Teacher]:
        return {name: self._load(entry, entry.classes) for name, entry in self.entries.items()}

    def known_classes(self, name: str) -> list[str]:
        """Return all of a model's classes by their new names, also those that `classes` leaves out."""
        entry = self.entries[name]
        if entry.imported in self._classes_of_files:
            return [entry.aliases.get(old, old) for old in self._classes_of_files[entry.imported]]
        return list(load_member(entry, None).classes)

    def job(self, plan: Plan | None = None) -> Job:
        """Return the job without its images."""
        new = getattr(self.params.experts.get(NEW_CLASSES), "classes", ())
        aliases = {name: entry.aliases for name, entry in self.entries.items()}
        job = Job(self.models, self.settings, aliases, new, train=self.params.train, plan=plan)
        start = self.params.carriers[CARRIER]
        if start.weights == expert_file(job.first):
            return job
        named = {expert_file(name): model for name, model in self.models.items()}
        student = named.get(start.weights) or self._load(start, None)
        return replace(job, student=base_of(student, start.weights))

    def job_with_images(self, plan: Plan | None = None, model_labelled: bool = True) -> Job:
        """Return the job with its true labels, and if asked with any that the `label` stage has added."""
        job = self.job(plan)
        if not self.params.datasets:
            return job
        given = Dataset.load(paths.split("train")).with_classes(job.classes)
        filled = Dataset.load(paths.MERGE_LABELS).with_classes(job.classes) if model_labelled else None
        images = Images(given, self.params.label, filled or None)  # it may be empty
        if filled and len(filled) < len(given):
            images = Images(given, self.params.label, absent=absent_from(filled, job))
        return replace(job, images=images, validation=Dataset.load(paths.split("val")))

    def backgrounds(self, added: Sequence[str]) -> tuple[Dataset | None, Dataset | None]:
        """Return the background photos to train on, and those to check on."""
        validation = Dataset.load(paths.split("val")) if self.params.datasets else None
        return read_backgrounds(self.settings.background, added, validation)

    def _load(self, entry: Member, classes: int | tuple[str, ...] | None) -> Teacher:
        if isinstance(classes, int):
            raise UserError(
                f"params.yaml: a merge needs the names of {entry.imported}'s `classes`. List them."
            )
        model = self._read.pop(entry.imported, None)
        if model is None or entry.aliases or classes not in (None, model.classes):
            model = load_member(entry, classes)
        model.history = History()
        return resize(model, self.params.train.image_size) if self.settings.resize else model


def resize(model: Teacher, image_size: tuple[int, int]) -> Teacher:
    least = max(part.least_side for part, _ in parts_of(model))
    model.set_image_size(image_size if max(image_size) >= least else (least, least))
    return model
