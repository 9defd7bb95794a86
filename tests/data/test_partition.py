import numpy as np
import pytest

from tests.made_up import contents, dataset_of, random_dataset
from tgrd.common.errors import UserError
from tgrd.config.society import Expert, Partition
from tgrd.data.dataset import Dataset
from tgrd.data.joining import join, without_validation_images
from tgrd.data.partition import assign_classes, divide

CLASSES = list("abcdef")


def experts(**classes):
    return {name: Expert(family="fcos", weights="w", classes=own) for name, own in classes.items()}


def only(images, classes):
    return {file: [pair for pair in pairs if pair[0] in classes] for file, pairs in images.items()}


def with_any(images, classes):
    return {file: pairs for file, pairs in images.items() if only(images, classes)[file]}


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_partition(seed):
    data = random_dataset(CLASSES, 40, seed)
    division = divide(data, Partition(shared=2), experts(t1=2, t2=2))
    everything = contents(data)
    assert division.society.experts == {"t1": list("abcd"), "t2": list("abef")}
    assert contents(division.initial) == only(with_any(everything, "ab"), "ab")
    assert contents(division.experts["t2"]) == only(with_any(everything, "abef"), "abef")
    assert contents(division.train.take(division.holdings.cumulative(["t1"]))) == with_any(everything, "abcd")


@pytest.mark.parametrize("seed", range(5))
def test_shards_holdout_and_calibration_do_not_overlap(seed):
    data = random_dataset(CLASSES, 100, seed)
    settings = Partition(shared=2, images="shards", labels="own", holdout=0.2, calibration=0.25, seed=seed)
    division = divide(data, settings, experts(t1=2, t2=2))
    parts = [division.holdout, division.train.take(division.holdings.calibration), *division.experts.values()]
    assert sorted(file for part in parts for file in contents(part)) == sorted(contents(data))
    assert [len(part) for part in parts[:2]] == [20, 20]
    shard = division.train.take(division.holdings.experts["t1"])
    assert contents(shard) == only({file: contents(data)[file] for file in contents(shard)}, "abcd")
    assert (shard.labelled == np.isin(CLASSES, list("abcd"))).all()


def test_counts_skip_classes_that_others_name_and_specialities_may_overlap():
    society = assign_classes(CLASSES, 1, experts(t1=2, t2=("b", "f"), t3=("f",)))
    assert society.experts == {"t1": list("acd"), "t2": list("abf"), "t3": list("af")}


@pytest.mark.parametrize(
    ("own", "message"),
    [(9, "asks for 9 classes, but only 6"), (("aa",), "Did you mean 'a'"), (0, "has no classes")],
)
def test_impossible_classes_are_explained(own, message):
    with pytest.raises(UserError, match=message):
        assign_classes(CLASSES, 0, experts(t1=own))


def test_joined_datasets_match_by_name_and_keep_their_gaps(tmp_path):
    box = [0, 0, 5, 5]
    joined = join(
        [dataset_of(["a", "b"], [[("b", box)]]), dataset_of(["c", "b"], [[("c", box), ("b", box)]])]
    )
    joined.save(tmp_path / "joined.npz")
    loaded = Dataset.load(tmp_path / "joined.npz")
    assert [loaded.classes[label] for label in loaded.labels] == ["b", "c", "b"]
    assert loaded.labelled.tolist() == [[True, True, False], [False, True, True]]


def test_an_image_in_two_datasets_is_kept_once_with_the_labels_of_both():
    one, other = [0, 0, 5, 5], [1, 1, 6, 6]
    first = dataset_of(["a", "b"], [[], [("a", one), ("b", one)]])  # an image's digest is its index
    second = dataset_of(["c", "b"], [[], [("c", other), ("b", other)], [("b", other)]]).take(np.array([1, 2]))
    joined = join([first, second])
    assert contents(joined) == {
        "0.png": [],
        "1.png": [("a", one), ("b", one), ("c", other)],
        "2.png": [("b", other)],
    }
    assert joined.labelled.tolist() == [[True, True, False], [True, True, True], [False, True, True]]
    trains = without_validation_images(
        [first, second], [first.take(np.array([1])), second.take(np.array([1]))]
    )
    assert [list(contents(train)) for train in trains] == [["0.png", "1.png"], ["2.png"]]
