import copy

import numpy as np
import pytest

from tests.evaluation.scoring_cases import as_dataset, as_detections, random_case, reference
from tgrd.merging.checking.resampling import draws, interval, mean_ap, resampled_ap


def drawn(truth, results, copies):
    """The COCO files in which each image is there as often as it was drawn."""
    images, annotations, found = [], [], []
    for number, image in enumerate(np.repeat(truth["images"], copies), start=1):
        images.append(image | {"id": number})
        for rows, kept in ((truth["annotations"], annotations), (results, found)):
            kept += [row | {"image_id": number} for row in rows if row["image_id"] == image["id"]]
    annotations = [row | {"id": number} for number, row in enumerate(annotations, start=1)]
    return truth | {"images": images, "annotations": annotations}, copy.deepcopy(found)


@pytest.mark.parametrize("seed", range(4))
def test_each_draw_has_the_ap_that_pycocotools_gives_for_those_images(seed):
    truth, results = random_case(seed, images=6, classes=8)
    untied = np.random.default_rng(seed).random(len(results)).tolist()
    results = [row | {"score": score} for row, score in zip(results, untied, strict=True)]
    results = [row for row in results if row["category_id"]]  # one class is never found
    resampled = mean_ap(resampled_ap(as_dataset(truth), as_detections(truth, results)))
    for draw in (0, 1, 999):
        assert resampled[draw] == pytest.approx(reference(*drawn(truth, results, draws(6)[draw]))["AP"])


def test_a_real_loss_lies_outside_the_noise_and_an_exchange_of_errors_within_it():
    truth, results = random_case(0, images=60)

    def ap(rows):
        return mean_ap(resampled_ap(as_dataset(truth), as_detections(truth, rows)))

    assert interval(ap(results) - ap(results)) == [0, 0]
    assert interval(ap(results[::2]) - ap(results))[1] < 0
    low, high = interval(ap(results[::2]) - ap(results[1::2]))
    assert low < 0 < high
    assert np.isnan(mean_ap(resampled_ap(as_dataset(truth), as_detections(truth, [])), ["other"])).all()
