import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps

from tests.made_up import dataset_of
from tgrd.cli import main
from tgrd.config.society import Expert, Generated, Partition
from tgrd.data.copies import find_copies
from tgrd.data.partition import divide
from tgrd.data.shapes import generate
from tgrd.data.splitting import hold_out
from tgrd.readers.source import read_source, with_validation

BOX = [0, 0, 9, 9]


def landscape(seed, width=128):
    blotches = np.random.default_rng(seed).integers(0, 256, (12, 12 * width // 128, 3), dtype=np.uint8)
    return Image.fromarray(blotches).resize((width, 128), Image.Resampling.BICUBIC)


def film(folder, seed, frames):
    """The camera pans so far that frames which are ten apart are not alike."""
    folder.mkdir(parents=True, exist_ok=True)
    view = landscape(seed, 256)
    for frame in range(frames):
        view.crop((3 * frame, 0, 3 * frame + 128, 128)).save(folder / f"frame{frame}.jpg")


def images_in(folder):
    return read_source(folder, format="images").splits["train"]


def folders_of(data):
    return {data.path(image).parent.name for image in range(len(data))}


def shuffled(data, seed):
    return np.random.default_rng(seed).permutation(len(data))


@pytest.fixture(scope="module")
def videos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("videos")
    for video in range(10):
        film(folder / f"video{video}", video, 12)
    return folder


def test_a_resized_a_darker_and_a_mirrored_copy_are_of_their_photos_scene(tmp_path):
    for number in range(20):
        photo = landscape(number)
        edits = photo, photo.resize((200, 90)), photo.point(lambda level: level // 2), ImageOps.mirror(photo)
        for letter, edited in zip("abcd", edits, strict=True):
            edited.save(tmp_path / f"{letter}{number:02}.jpg", quality=60)
    Image.new("L", (64, 64)).save(tmp_path / "0-blank.png")
    assert find_copies(images_in(tmp_path)).scenes.tolist() == [0] + [*range(1, 21)] * 4


def test_drawn_shapes_and_blank_images_are_not_taken_for_copies(tmp_path):
    generate(Generated(train=300, val=1), tmp_path)
    for level in range(5):
        Image.new("L", (96, 96), 50 * level).save(tmp_path / "train" / f"blank{level}.png")
    assert len(set(find_copies(images_in(tmp_path / "train")).scenes)) == 305


def test_roboflows_names_tell_the_copies_of_a_photo_and_the_frames_of_a_video():
    names = ["train/a_jpg.rf.0f.jpg", "valid/a_jpg.rf.1e.jpg", "a_jpg.rf.0f_jpg.rf.2d.jpg", "ab_jpg.rf.3.jpg"]
    names += ["x_MOV-1_jpg.rf.4.jpg", "x_MOV-70_jpg.rf.5.jpg", "y_MOV-1_jpg.rf.6.jpg"]
    copies = find_copies(replace(dataset_of(["a"], [[]] * 7), files=np.array(names, dtype=bytes)))
    assert copies.photos.tolist() == [0, 0, 0, 3, 4, 5, 6]
    assert copies.scenes.tolist() == [0, 0, 0, 3, 4, 4, 6]


@pytest.mark.parametrize("seed", range(3))
def test_validation_holdout_and_calibration_each_get_whole_videos(videos, seed):
    train, val = with_validation(read_source(videos, format="images"), 0.2, seed)
    labelled = replace(dataset_of(["a"], [[("a", BOX)]] * len(train)), files=train.files)
    settings = Partition(shared=0, holdout=0.25, calibration=0.2, seed=seed)
    division = divide(labelled, settings, {"t1": Expert(family="fcos", weights="none", classes=1)})
    parts = val, division.holdout, division.train.take(division.holdings.calibration), division.experts["t1"]
    assert [len(part) for part in parts] == [24, 24, 12, 60]
    assert [len(folders_of(part)) for part in parts] == [2, 2, 1, 5]


def test_videos_that_cannot_be_spared_give_their_last_frames_and_a_warning(tmp_path, capsys):
    for video in range(2):
        film(tmp_path / f"video{video}", video, 20)
    labelled = dataset_of(["a", "b"], [[("a", BOX)]] * 20 + [[("b", BOX)]] * 20)
    data = replace(labelled, files=images_in(tmp_path).files)
    held = data.files[hold_out(data, 12, shuffled(data, 0))]
    assert sorted(int(file[-6:-4]) for file in held) == sorted([*range(14, 20)] * 2)
    assert "12 of the 12 images that are held out look like training images" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(20))
def test_copies_are_never_parted_and_every_class_stays(seed):
    random = np.random.default_rng(seed)
    photos = random.permutation(np.repeat(np.arange(30), random.integers(1, 5, 30)))
    classes = random.choice(list("abcdef"), 30, p=[0.7, 0.1, 0.05, 0.05, 0.05, 0.05])[photos]
    data = dataset_of(list("abcdef"), [[(name, BOX)] for name in classes])
    data = replace(data, digests=photos.astype(np.uint64) + 1)
    count = int(random.integers(4, len(data) // 2))
    is_held = hold_out(data, count, shuffled(data, seed), keep_classes=True)
    assert not set(photos[is_held]) & set(photos[~is_held])
    assert set(classes[~is_held]) == set(classes) and abs(is_held.sum() - count) <= 2


def test_without_copies_the_first_of_the_order_are_held_out():
    data = dataset_of(["a"], [[("a", BOX)]] * 50)
    order = shuffled(data, 0)
    assert np.flatnonzero(hold_out(data, 7, order)).tolist() == sorted(order[:7])


def test_check_counts_the_frames_that_cross_a_given_split(tmp_path, capsys):
    film(tmp_path / "train", 0, 12)
    (tmp_path / "val").mkdir()
    landscape(1).save(tmp_path / "val" / "other.jpg")
    for name in ("frame3.jpg", "frame8.jpg"):
        (tmp_path / "train" / name).rename(tmp_path / "val" / name)
    main(["check", str(tmp_path), "--json"])
    report = json.loads(capsys.readouterr().out)
    [leak] = report["leaks"]
    assert (leak["split"], leak["also_in"], leak["images"], leak["identical"]) == ("val", "train", 2, 0)
    assert leak["example"][0].endswith("frame3.jpg") and leak["example"][1][-5] in "24"
    assert "Images of val have a copy or a near-duplicate in train: 2" in report["warnings"][0]
