import numpy as np
import pytest
import torch
from PIL import ExifTags, Image

from tests.importing.cases import NAMES, lively_detector, photo
from tgrd.api import UserError, load
from tgrd.detectors.model_file import save

IMAGE = photo(160, 96)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "model.safetensors"
    save(lively_detector("gfl"), path)
    state = torch.get_rng_state()
    loaded = load(str(path), "cpu")
    assert torch.equal(state, torch.get_rng_state())
    return loaded


def test_a_path_an_image_and_an_array_give_the_same(model, tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    IMAGE.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "turned.png", exif=exif)
    expected = model.predict(IMAGE)
    assert model.classes == NAMES and expected
    turned = tmp_path / "turned.png"
    for image in (turned, str(turned), Image.open(turned), np.asarray(IMAGE), IMAGE.convert("RGBA")):
        assert model.predict(image) == expected


def test_boxes_are_in_the_pixels_of_the_given_image(model):
    large = photo(800, 480)
    small = model.predict(large.resize((160, 96), Image.Resampling.BILINEAR))
    assert small
    np.testing.assert_allclose(
        [detection.box for detection in model.predict(large)],
        [np.multiply(detection.box, 5) for detection in small],
        atol=1e-3,
    )


def test_the_threshold_and_the_limit_cut_a_list_that_is_best_first(model):
    found = model.predict(IMAGE, 0.05)
    assert model.predict(IMAGE, (found[4].score + found[5].score) / 2) == found[:5]
    assert model.predict(IMAGE, 0.05, max_detections=3) == found[:3]
    assert model.predict(IMAGE, 1) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((8, 8, 3)),), "uint8 RGB"),
        ((np.zeros((3, 8, 8), np.uint8),), "uint8 RGB"),
        (([IMAGE],), "list is not an image"),
        (("absent.jpg",), "absent.jpg is missing"),
        ((IMAGE, 50), "from 0 to 1"),
    ],
)
def test_bad_input_is_explained(model, arguments, message):
    with pytest.raises(UserError, match=message):
        model.predict(*arguments)
