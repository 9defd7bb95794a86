import re

import pytest

from tgrd.commands.preset_options import PRESETS
from tgrd.common.errors import UserError
from tgrd.config.architecture import Architecture
from tgrd.config.method import Reciprocal
from tgrd.config.params import Params, load_params, parse_params
from tgrd.projects.render import change, load_preset, render


def values(changes=None, preset="coco"):
    result = load_preset(preset)
    change(result, {"datasets": {"main": {"path": "data"}}})
    change(result, changes or {})
    return result


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reciprocal": {"lambda_glb": 1}}, "reciprocal.lambda_glb: unknown key. Did you mean 'lambda_glob'"),
        ({"sed": 1}, "sed: unknown key. Did you mean 'seed'"),
        ({"experts": {"t2": {"epoch": 1}}}, "experts.t2.epoch: unknown key. Did you mean 'epochs'"),
        (
            {"control": {"avg_fpn": {"wieght": 1}}},
            "control.avg_fpn.wieght: unknown key. Did you mean 'weight'",
        ),
        ({"experts": {"t2": {"train": {"rl": 1}}}}, "experts.t2.train.rl: unknown key"),
        (
            {"carriers": {"retinanet": {"model": {"width": 0}}}},
            "carriers.retinanet.model.width: .* than 0, not 0",
        ),
        ({"train": {"families": {"fcos": {"lr": -1}}}}, "train.families.fcos.lr: "),
        ({"train": {"lr": float("nan")}}, "train.lr: .*finite"),
        ({"experts": {"t1": {"family": "detr"}}}, "experts.t1.family: .*'gfl'"),
        ({"experts": {"t1": {"family": "import"}}}, "experts.t1: `family: import` needs"),
        ({"carriers": {"t1": {"family": "fcos", "weights": "w"}}}, "both an expert and a carrier"),
        ({"carriers": {"a b": {"family": "fcos", "weights": "w"}}}, "carriers.a b: a name starts"),
        ({"carriers": {"c": {"family": "fcos"}}}, "carriers.c.weights: is missing"),
        ({"plan": {"order": ["t1", "t1"]}}, "each expert once: t1, t2, t3, t4"),
        ({"control": {"joint": None}}, "remove its key"),
        ({"evaluate": {"split": "holdout"}}, "partition.holdout is 0"),
        ({"runtime": {"nodes": 2}}, "runtime.launcher"),
        ({"format": 2}, "format: "),
    ],
)
def test_a_mistake_names_its_key(changes, message):
    with pytest.raises(UserError, match=message):
        parse_params(values(changes))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "holds no parameters"), ("report: {title: 演算、}".encode("cp932"), "as UTF-8")],
)
def test_a_file_that_cannot_be_used_names_the_cure(tmp_path, content, message):
    (tmp_path / "params.yaml").write_bytes(content)
    with pytest.raises(UserError, match=message):
        load_params(tmp_path / "params.yaml")


def test_steps_that_do_not_fit_the_experts_print_the_right_list():
    two = values()
    del two["experts"]["t3"], two["experts"]["t4"]
    with pytest.raises(UserError, match=r"steps: \[\{k: 1, prev: 0\}, \{k: 2, prev: 1\}\]$"):
        parse_params(two)


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_load_as_people_save_them(tmp_path, preset):
    text = render(values({"reciprocal": {"lambda_exp": 7}}, preset)).replace(
        "lambda_exp: 7", "lambda_exp: 1e-06"
    )
    (tmp_path / "params.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_params(tmp_path / "params.yaml").reciprocal.lambda_exp == 1e-6


def test_the_coco_preset_is_the_papers_recipe():
    params = parse_params(values())
    assert [(expert.family, expert.classes, expert.epochs) for expert in params.experts.values()] == [
        (family, 10, 12) for family in ("retinanet", "fcos", "faster_rcnn", "gfl")
    ]
    assert params.progressive.epochs * len(params.experts) == 48
    rates = {family: params.train.resolved(family, {}).lr for family in ("retinanet", "faster_rcnn")}
    assert rates == {"retinanet": 0.01, "faster_rcnn": 0.02}
    assert params.model == Architecture(variant="mmdetection")
    for name in ("label", "idtd", "plan", "evaluate", "partition", "runtime"):
        assert getattr(params, name) == Params.model_fields[name].default
    assert params.reciprocal == Reciprocal(adaptors="fitted")  # the paper does not say how they start


@pytest.mark.parametrize("preset", PRESETS)
def test_a_presets_file_reads_as_if_typed(preset):
    text = render(values(preset=preset))
    assert not re.search(r"^ *- ", text, re.MULTILINE)
    assert set(re.findall(r"\S( +)# ", text)) == {"  "}
    assert re.search(r"^  image_size: \[\d+, \d+\]  # bounds of", text, re.MULTILINE)


@pytest.mark.parametrize(("more", "start"), [(0, " ['a, b', "), (40, "  # the first .*\n  - a, b\n")])
def test_names_stay_text_in_short_and_long_lists(tmp_path, more, start):
    names = ["a, b", "[c]", "d: e", "f #g", "no", "null", "1e3", "12:30", "?h", ":i", "j?", "{k", "l:", "猫"]
    names += [f"class {number}" for number in range(more)]
    text = render(values({"partition": {"shared": names}}))
    assert re.search(f"\n  shared:{start.replace('[', '.')}", text)
    (tmp_path / "params.yaml").write_text(text, encoding="utf-8")
    assert list(load_params(tmp_path / "params.yaml").partition.shared) == names
