"""Reading a merge project's models and images."""

import copy

from tgrd.common.errors import UserError
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.config.society import Member
from tgrd.data.dataset import Dataset
from tgrd.detectors import model_file
from tgrd.detectors.base import Detector, History, Teacher
from tgrd.importing.any import load_teacher
from tgrd.importing.subset import keep_classes
from tgrd.merging.cost import is_open
from tgrd.merging.job import Images, Job
from tgrd.merging.models.grafted import trunk_of
from tgrd.merging.models.joined import parts_of
from tgrd.merging.settings import CARRIER, NEW_CLASSES, Merge

BASE = f"carriers/step0/{CARRIER}"


def final_key(experts: int) -> str:
    return f"carriers/step{experts}/{CARRIER}"


def import_model(member: Member, params: Params) -> Teacher:
    classes = getattr(member, "classes", None)
    model = load_teacher(member.imported, names=member.names, aliases=member.aliases, classes=classes)
    model.history = History()
    return resize(model, params.train.image_size) if Merge.of(params).resize else model


def resize(model: Teacher, image_size: tuple[int, int]) -> Teacher:
    least = max(part.least_side for part, _ in parts_of(model))
    model.set_image_size(image_size if max(image_size) >= least else (least, least))
    return model


def base_of(model: Teacher, source: object) -> Detector:
    """The model's first network without any branches, with its classes as the model names them."""
    network, names = parts_of(model)[0]
    trunk = trunk_of(network)
    if not isinstance(trunk, Detector):
        raise UserError(
            f"{source} gives only boxes, so it cannot be trained. Give --student a YOLO or FPN model."
        )
    names = names[: len(trunk.classes)]
    if tuple(names) == trunk.classes and len(set(names)) == len(names):
        return trunk
    unique = [name if name and name not in names[:row] else f"\0{row}" for row, name in enumerate(names)]
    trunk = copy.copy(trunk)
    trunk.spec = trunk.spec.model_copy(update={"classes": tuple(unique)})
    base = keep_classes(trunk, [name for name in unique if name in names] or unique[:1])
    return base.eval()


def job_without_images(params: Params) -> Job:
    models = {name: import_model(expert, params) for name, expert in params.experts.items()}
    name = next((name for name, model in models.items() if is_open(model)), None)
    base = models[name] if name else import_model(params.carriers[CARRIER], params)
    return Job(models, base_of(base, name or "--student"), Merge.of(params), None, _aliases(params))


def load_job(params: Params, planning: bool = False) -> Job:
    """While planning, the expert for new classes is not trained yet, and a copy of the base stands in."""
    base = model_file.load(paths.model(BASE))
    models: dict[str, Teacher] = {}
    for name, expert in params.experts.items():
        if planning and name == NEW_CLASSES and isinstance(expert.classes, tuple):
            models[name] = base.with_classes(expert.classes)
        else:
            models[name] = model_file.read(paths.model(f"experts/{name}"))
    classes = list(dict.fromkeys(name for model in models.values() for name in model.classes))
    given, filled = (Dataset.load(path) for path in (paths.split("train"), paths.LABELS / "train.npz"))
    images = Images(given.with_classes(classes), filled.with_classes(classes), params.label)
    return Job(models, base, Merge.of(params), images, _aliases(params))


def _aliases(params: Params) -> dict[str, dict[str, str]]:
    return {name: expert.aliases for name, expert in params.experts.items()}
