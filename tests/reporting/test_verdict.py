from dataclasses import replace

import pytest

from tgrd.reporting.published import published
from tgrd.reporting.verdict import best_model, verdict


@pytest.mark.parametrize(
    ("controls", "outcome", "sentence"),
    [
        ((30.2, 30.6), "wins", "TGRD beat every control, by 2.6 AP."),
        ((32.82, 33.18), "mixed", "TGRD tied with every control."),
        ((30, 35), "mixed", "TGRD won 1 and lost 1 of 2 comparisons with the controls (−1.8 to +2.8 AP)."),
        (
            (32.8, 35),
            "loses",
            "TGRD won 0, tied 1 and lost 1 of 2 comparisons with the controls (−1.8 to 0.0 AP).",
        ),
    ],
)
def test_against_final_carriers_of_32_8_and_33_2(controls, outcome, sentence):
    experiment = published()
    for carrier, value in zip(experiment.carriers, controls, strict=True):
        key = f"controls/{carrier}/avg_fpn"
        experiment.models[key] = replace(experiment.models[key], metrics={"AP": value, "per_class": {}})
    assert verdict(experiment) == (outcome, sentence)


@pytest.mark.parametrize(
    ("key", "called"),
    [
        ("controls/faster_rcnn/avg_fpn", "the Faster R-CNN control by Avg-FPN KD"),
        ("carriers/step4/retinanet", "the final RetinaNet carrier"),
        ("reciprocal/retinanet/t2", "t2 (FCOS), taught by the RetinaNet carrier"),
    ],
)
def test_the_best_final_model_is_named_whichever_made_it(key, called):
    experiment = published()
    for name, ap in {key: 60, "experts/t1": 70, "carriers/step1/retinanet": 70}.items():
        experiment.models[name] = replace(experiment.models[name], metrics={"AP": ap, "per_class": {}})
    sentence = f"The best final model is {called}, at 60.0 AP: models/{key}.safetensors"
    assert best_model(experiment) == sentence
