"""Fill the gaps in the labels with the experts' predictions. Complete labels pass through unchanged."""

from typing import Any

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Society
from tgrd.labelling.labeller import Labeller, write_for_review


def run(params: Params) -> None:
    labeller = Labeller(Society.load(paths.SOCIETY).experts, _load, params.label, params.runtime)
    given = Dataset.load(paths.split("train"))
    train, thresholds = labeller.fill_training(given)
    if labeller.fills(given):
        write_for_review(train, thresholds)
    labeller.write_splits(train)


def _load(name: str) -> Any:
    from tgrd.detectors import model_file  # complete labels need no torch

    return model_file.read(paths.model(f"experts/{name}"))
