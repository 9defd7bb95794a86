"""Join the datasets, and give each member of the society its classes and images."""

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.joining import join, without_validation_images
from tgrd.data.partition import divide


def run(params: Params) -> None:
    trains, vals = (
        [Dataset.load(paths.DATASETS / name / f"{split}.npz") for name in params.datasets]
        for split in ("train", "val")
    )
    train, val = join(without_validation_images(trains, vals)), join(vals)
    division = divide(train, params.partition, params.experts)
    society = division.society
    for name, carrier in params.carriers.items():
        if carrier.family != "import" and not society.shared:
            start = paths.model(f"experts/{next(iter(society.experts))}")
            raise UserError(
                f"carriers.{name} has no shared class to start from. Set partition.shared, or start it from "
                f"an expert: `family: import` and `weights: {start}`."
            )
    if unused := [name for name in train.classes if name not in society.classes]:
        note(f"No member knows these classes, so they are left out: {', '.join(unused)}")

    society.save(paths.SOCIETY)
    division.holdings.save(paths.HOLDINGS)
    division.train.save(paths.split("train"))
    division.holdout.save(paths.split("holdout"))
    val.with_classes(society.classes).save(paths.split("val"))
    division.initial.save(paths.SHARED_DATA)
    for name, data in division.experts.items():
        data.save(paths.expert_data(name))
        note(f"{name}: {len(data.classes)} classes, {len(data)} images, {len(data.boxes)} boxes")
