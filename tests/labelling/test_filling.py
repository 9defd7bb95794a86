from functools import partial

import numpy as np
import pytest
import torch
from torchvision.ops import box_iou

from tests.made_up import contents, dataset_of, detections_of
from tgrd.config.method import Label
from tgrd.data.dataset import TRUE_LABEL
from tgrd.data.detections import overlaps
from tgrd.labelling.calibration import calibrate
from tgrd.labelling.exclusion import exclusive_pairs
from tgrd.labelling.filling import fill, fill_plainly, fuse, pool

CLASSES = ["cat", "dog", "fox"]
LEFT, RIGHT, BELOW = [0, 0, 20, 20], [50, 0, 70, 20], [0, 50, 20, 70]


def test_overlaps_equal_torchvisions():
    corners = np.sort(np.random.default_rng(0).uniform(0, 50, (12, 2, 2)), axis=1).reshape(-1, 4)
    expected = box_iou(torch.tensor(corners[:5]), torch.tensor(corners[5:]))
    np.testing.assert_allclose(overlaps(corners[:5], corners[5:]), expected, atol=1e-6)


ALL_EXCLUSIVE = ~np.eye(3, dtype=bool)
BOTH_WAYS = pytest.mark.parametrize("method", [fill, partial(fill_plainly, threshold=0.4)])


@BOTH_WAYS
def test_a_prediction_on_a_true_box_of_another_class_is_not_background(method):
    data = dataset_of(CLASSES, [[("cat", LEFT)]], labelled=[["cat"]])
    filled = method(data, detections_of(CLASSES, [(0, "dog", 0.9, LEFT)]))
    assert contents(filled) == {"0.png": [("cat", LEFT), ("dog", LEFT)]}
    assert filled.ignore.tolist() == [False, True]


@pytest.mark.parametrize(("exclusive", "ignored"), [(None, [False, True]), (ALL_EXCLUSIVE, [False])])
def test_a_class_that_loses_an_object_is_background_only_if_the_two_exclude_each_other(exclusive, ignored):
    found = detections_of(CLASSES, [(0, "cat", 0.99, LEFT), (0, "dog", 0.7, LEFT)])
    assert fill(dataset_of(CLASSES, [[]], labelled=[[]]), found, (), exclusive).ignore.tolist() == ignored


def test_labels_show_which_classes_exclude_each_other_and_the_user_adds_more():
    classes = ["person", "vest", "dog", "car"]
    data = dataset_of(
        classes, [[("person", LEFT), ("vest", LEFT), ("dog", RIGHT)]] * 20, labelled=[classes[:3]] * 20
    )
    assert np.argwhere(np.triu(exclusive_pairs(data, Label()))).tolist() == [[0, 2], [1, 2]]
    declared = exclusive_pairs(data, Label(least_boxes=21, exclusive=[["car", "dog"]]))
    assert np.argwhere(declared).tolist() == [[2, 3], [3, 2]]


def test_a_faint_claim_never_becomes_sure():
    """The dog expert calls every fox a dog, which says nothing for a fox that nobody is sure of."""
    data = dataset_of(CLASSES, [[("fox", LEFT)]] * 50 + [[]], labelled=[["fox"]] * 50 + [["cat"]])
    rows = [(image, "dog", 0.8, LEFT) for image in range(51)] + [(50, "fox", 0.11, LEFT)]
    filled = fill(data, detections_of(CLASSES, rows))
    assert contents(filled.keep_boxes(~filled.ignore))["50.png"] == [("dog", pytest.approx(LEFT))]


def test_a_view_votes_once():
    views = [[(0, "dog", 0.9, LEFT), (0, "dog", 0.8, [1, 0, 20, 20])], *[[(1, "cat", 0.1, LEFT)]] * 2]
    assert fuse([detections_of(CLASSES, rows) for rows in views]).scores[0] == pytest.approx(0.3)


@BOTH_WAYS
def test_true_labels_win_and_new_boxes_are_marked(method):
    data = dataset_of(CLASSES, [[("cat", LEFT)], []], labelled=[["cat"], ["cat"]])
    rows = [(0, "dog", 0.99, LEFT), (0, "cat", 0.95, BELOW), (0, "dog", 0.9, RIGHT), (0, "dog", 0.8, RIGHT)]
    filled = method(data, detections_of(CLASSES, rows), exclusive=ALL_EXCLUSIVE)
    assert contents(filled) == {"0.png": [("cat", LEFT), ("dog", pytest.approx(RIGHT))], "1.png": []}
    assert filled.scores.tolist() == pytest.approx([TRUE_LABEL, 0.9])
    assert filled.labelled.all() and not filled.ignore.any()


def test_views_average_what_they_share_and_doubt_what_one_alone_saw():
    views = [
        [(0, "dog", 0.9, LEFT), (0, "dog", 0.9, RIGHT)],
        [(0, "dog", 0.3, [4, 0, 20, 20]), (0, "cat", 0.6, LEFT), (1, "dog", 0.15, LEFT)],
        [(0, "dog", 0.6, LEFT)],
    ]
    fused = fuse([detections_of(CLASSES, rows) for rows in views])
    assert (fused.images.tolist(), fused.labels.tolist()) == ([0, 0, 0, 1], [1, 1, 0, 1])
    np.testing.assert_allclose(fused.scores, [0.6, 0.3, 0.2, 0.05])
    np.testing.assert_allclose(fused.boxes, [[4 * 0.3 / 1.8, 0, 20, 20], RIGHT, LEFT, LEFT])


def test_an_uncertain_box_is_ignored_and_a_faint_one_is_background():
    data = dataset_of(CLASSES, [[]], labelled=[[]])
    filled = fill(data, detections_of(CLASSES, [(0, "dog", 0.3, LEFT), (0, "dog", 0.02, RIGHT)]))
    assert contents(filled) == {"0.png": [("dog", LEFT)]}
    assert filled.ignore.tolist() == [True]


def test_an_expert_that_fires_on_a_class_it_never_saw_loses_to_that_class():
    """The dog expert calls every fox a dog, more surely than the fox expert calls it a fox."""
    data = dataset_of(CLASSES, [[("fox", LEFT)]] * 9 + [[]], labelled=[["fox"]] * 9 + [["cat"]])
    rows = [(image, "dog", 0.9, LEFT) for image in range(10)] + [(9, "fox", 0.8, LEFT)]
    filled = fill(data, detections_of(CLASSES, rows))
    taught = filled.keep_boxes(~filled.ignore)
    assert contents(taught)["9.png"] == [("fox", pytest.approx(LEFT))]
    assert ("dog", LEFT) in contents(fill_plainly(data, detections_of(CLASSES, rows), 0.4))["9.png"]


@pytest.mark.parametrize(("right_in_ten", "taught"), [(7, True), (3, False)])
def test_a_lone_claim_gets_the_chance_that_such_claims_have_on_held_out_images(right_in_ten, taught):
    """Every claim says 0.3. Those on the cat, which has no gaps, are all wrong and are no evidence."""
    images = [[("dog", LEFT)] if image % 10 < right_in_ten else [] for image in range(500)]
    data = dataset_of(CLASSES, [*images, []], labelled=[["cat", "dog"]] * 500 + [["cat"]])
    claims = (("dog", LEFT), ("cat", RIGHT))
    found = detections_of(CLASSES, [(image, name, 0.3, box) for image in range(501) for name, box in claims])
    filled = fill(data, found, range(500))
    assert contents(filled)["500.png"] == [("dog", pytest.approx(LEFT))]
    assert filled.scores[-1] == pytest.approx(right_in_ten / 10, abs=0.02)
    assert filled.ignore[-1] != taught
    assert fill(data, found).scores[-1] == pytest.approx(0.3)


def test_no_detection_adds_no_box():
    data = dataset_of(CLASSES, [[("cat", LEFT)], []], labelled=[["cat"], ["dog"]])
    nothing = detections_of(CLASSES, [(0, "dog", 0.5, LEFT)]).take(np.arange(0))
    assert contents(fill(data, nothing, [0, 1])) == contents(data)


def test_thresholds_follow_each_class_and_fall_back_without_evidence():
    random, cuts = np.random.default_rng(0), {"cat": 0.25, "dog": 0.7}
    images, rows = [], []
    for image in range(600):
        name, score = CLASSES[image % 2], random.uniform(0.05, 0.95)
        images.append([(name, LEFT)] if score > cuts[name] else [])
        rows.append((image, name, score, LEFT))
    found, truth = detections_of(CLASSES, rows), dataset_of(CLASSES, images)
    assert calibrate(found, truth, np.arange(600), 0.4)[1][:2] == pytest.approx([0.25, 0.7], abs=0.04)
    assert calibrate(found, truth, np.arange(0), 0.4)[1] == pytest.approx([0.4] * 3)
    unlabelled = dataset_of(CLASSES, [[]] * 600, labelled=[[]] * 600)
    assert calibrate(found, unlabelled, np.arange(600), 0.4)[1] == pytest.approx([0.4] * 3)


def test_pooling_matches_classes_by_name():
    first = detections_of(["fox", "cat"], [(0, "fox", 0.5, LEFT), (1, "cat", 0.9, LEFT)])
    pooled = pool([first, detections_of(["dog"], [(0, "dog", 0.7, RIGHT)])], CLASSES)
    assert [CLASSES[label] for label in pooled.labels] == ["dog", "fox", "cat"]
    assert pooled.images.tolist() == [0, 0, 1]
