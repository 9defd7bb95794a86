"""A merge's expert or its base: imported at the merge's size, or for new classes learned on the base."""

import os

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.detectors import model_file
from tgrd.detectors.base import History, Teacher
from tgrd.merging.job import Images
from tgrd.merging.learning import learn
from tgrd.merging.members import BASE, base_of, import_model
from tgrd.merging.settings import NEW_CLASSES, Merge
from tgrd.merging.trainer import Trainer
from tgrd.runtime.processes import join_world
from tgrd.training.curve import Curve
from tgrd.training.fitting import write_outputs


def run(params: Params, section: str, name: str) -> None:
    if name == NEW_CLASSES:
        _learn_new_classes(params)
    elif os.environ.get("RANK", "0") == "0":
        member = getattr(params, section)[name]
        model: Teacher = import_model(member, params)
        if section == "carriers":
            model = base_of(model, member.weights)
        write_outputs(BASE if section == "carriers" else f"experts/{name}", model, Curve())


def _learn_new_classes(params: Params) -> None:
    key, data = f"experts/{NEW_CLASSES}", Dataset.load(paths.split("train"))
    classes = Dataset.load(paths.expert_data(NEW_CLASSES)).classes
    with join_world(params.runtime) as world:
        trainer = Trainer(Merge.of(params), params.train, params.runtime, world, params.seed)
        expert = learn(
            key, model_file.load(paths.model(BASE)), classes, Images(data, data, params.label), trainer
        )
        if world.is_first:
            expert.history = History(steps=trainer.steps, images=trainer.steps * params.train.batch_size)
            write_outputs(key, expert, trainer.curve)
