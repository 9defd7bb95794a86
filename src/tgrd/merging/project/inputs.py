"""Reading a merge's models and images, as its params.yaml names them."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params, parse_section
from tgrd.config.society import Member
from tgrd.data.dataset import Dataset
from tgrd.detectors.base import Detector, History, Teacher
from tgrd.importing.subset import keep_classes
from tgrd.merging.job import Images, Job
from tgrd.merging.models.grafted import trunk_of
from tgrd.merging.models.joined import parts_of
from tgrd.merging.planning.cost import has_layers
from tgrd.merging.settings import CARRIER, NEW_CLASSES, Merge
from tgrd.training.members import load_member


class Inputs:
    """Each model is read once, when a stage first needs it. `read` holds any that the caller has read."""

    def __init__(self, params: Params, read: Mapping[str, Teacher] | None = None) -> None:
        # A params.yaml from before small branches existed keeps its meaning: it tries none.
        section = {"branch_sizes": ()} | dict(params.merge or {})
        self.params, self.settings = params, parse_section(Merge, section, "merge")
        self.entries = {name: entry for name, entry in params.experts.items() if name != NEW_CLASSES}
        self._read = dict(read or {})

    @cached_property
    def models(self) -> dict[str, Teacher]:
        return {name: self._load(entry, entry.classes) for name, entry in self.entries.items()}

    @property
    def starts_from(self) -> str | None:
        """The model whose network the trainings start from, or None if that is a file of its own."""
        start = self.params.carriers[CARRIER].weights
        return next(
            (name for name in self.entries if paths.model(f"experts/{name}").as_posix() == start), None
        )

    @cached_property
    def base(self) -> Teacher:
        """The network from which trainings start or, in a join of models that have none, the first model."""
        student, name = self.params.carriers[CARRIER], self.starts_from
        if name and not has_layers(self.models[name]):
            return self.models[name]
        return base_of(self.models[name] if name else self._load(student, None), name or student.weights)

    def job(self) -> Job:
        """Return the job without its images."""
        new = getattr(self.params.experts.get(NEW_CLASSES), "classes", ())
        aliases = {name: entry.aliases for name, entry in self.entries.items()}
        return Job(self.models, self.base, self.settings, aliases, new)

    def job_with_images(self, model_labelled: bool = True) -> Job:
        """Return the job with its true labels, and if asked with any that the `label` stage has added."""
        job = self.job()
        if not self.params.datasets:
            return job
        given = Dataset.load(paths.split("train")).with_classes(job.classes)
        filled = Dataset.load(paths.MERGE_LABELS).with_classes(job.classes) if model_labelled else None
        return replace(job, images=Images(given, self.params.label, filled or None))  # it may be empty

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


def base_of(model: Teacher, source: object) -> Detector:
    """Return the model's first network without any branches, with its classes as the model names them."""
    network, names = parts_of(model)[0]
    trunk = trunk_of(network)
    if not isinstance(trunk, Detector):
        raise UserError(
            f"{source} gives only boxes, so it cannot be trained. Give --student a YOLO or FPN model."
        )
    names = names[: len(trunk.classes)]
    if tuple(names) == trunk.classes and len(set(names)) == len(names):
        return trunk
    rows = [row for row, name in enumerate(names) if name and name not in names[:row]] or [0]
    numbered = copy.copy(trunk)  # its names may repeat, and its rows' numbers cannot
    numbered.spec = trunk.spec.model_copy(update={"classes": tuple(map(str, range(len(names))))})
    base = keep_classes(numbered, [str(row) for row in rows])
    base.rename({str(row): names[row] or "unused" for row in rows})
    return base.eval()
