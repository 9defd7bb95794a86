import pytest

from tests.importing.cases import draw_dataset
from tests.merging.made_up import lively, photos, saved
from tgrd.detectors.yolo.blueprint import class_branches


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """The first model knows `unseen`, of which it is sure of none in the images."""
    folder = tmp_path_factory.mktemp("files")
    first = lively("yolo", ["a", "unseen"])
    for branch in class_branches(first.head):
        branch[-1].weight.data[1] *= 0.02
        branch[-1].bias.data[1] = -2.6  # a score of 0.07
    saved(first, folder / "first.safetensors")
    saved(lively("yolo", "cde"), folder / "second.safetensors")
    saved(lively("fcos", "fg"), folder / "fcos.safetensors")
    photos(folder / "photos")
    draw_dataset(folder / "squares", count=10)
    return folder
