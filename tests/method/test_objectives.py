import copy
import itertools

import numpy as np
import pytest
import torch
from torch.nn import functional

from tests.made_up import noise_batch, tiny_detector
from tgrd.config.method import Afd, Reciprocal
from tgrd.detectors.base import Logits
from tgrd.method.progressive import FeatureDistillation, SeparateDistillation
from tgrd.method.reciprocal import ReciprocalTransfer, only_classes, sigmoid_kd, softmax_kd

FAMILIES = ["retinanet", "fcos", "faster_rcnn", "gfl", "yolo"]
SIZES = [(64, 96), (50, 64)]


def take_steps(objective, batch, steps=2):
    optimizer = torch.optim.SGD(objective.train().parameters(), 0.01, weight_decay=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        sum(objective(batch).values()).backward()
        optimizer.step()


def is_unchanged(detector, before):
    return all(torch.equal(tensor, before[name]) for name, tensor in detector.state_dict().items())


@pytest.mark.parametrize(("student", "teacher"), list(itertools.product(FAMILIES, repeat=2)))
def test_gradients_pass_through_frozen_heads_that_stay_bit_identical(student, teacher):
    batch = noise_batch(SIZES)
    expert, carrier = tiny_detector(student, "ab"), tiny_detector(teacher, "abc", width=64)
    before = [copy.deepcopy(frozen.state_dict()) for frozen in (expert, carrier)]
    objective = ReciprocalTransfer(expert.with_classes("abc"), expert, carrier, Reciprocal()).train()
    for term in ("kd_exp", "kd_glob"):
        objective.zero_grad()
        objective(batch)[term].backward()
        stem = next(parameter for parameter in objective.student.parameters() if parameter.ndim == 4)
        assert stem.grad.abs().sum() > 0, term
    take_steps(objective, batch)
    assert all(parameter.grad is not None for parameter in objective.parameters() if parameter.requires_grad)
    assert is_unchanged(expert, before[0]) and is_unchanged(carrier, before[1])
    assert not is_unchanged(objective.student.with_classes("ab"), before[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fresh_reciprocal_detector_agrees_with_its_expert(family):
    expert = tiny_detector(family, "ab")
    objective = ReciprocalTransfer(
        expert.with_classes("abc"), expert, expert, Reciprocal(lambda_glob=0)
    ).eval()
    terms = objective(noise_batch(SIZES))
    assert terms["kd_exp"].item() == pytest.approx(0, abs=1e-4)
    assert "kd_glob" not in terms


@pytest.mark.parametrize("family", FAMILIES)
def test_afd_moves_the_carrier_toward_experts_that_stay_bit_identical(family):
    batch = noise_batch(SIZES)
    experts = [tiny_detector("faster_rcnn", "ab", width=64), tiny_detector("gfl", "ac")]
    before = [copy.deepcopy(expert.state_dict()) for expert in experts]
    objective = FeatureDistillation(
        tiny_detector(family, "abc"), experts, Afd(weight=5, decay="linear")
    ).train()
    first = objective(batch)["afd"].item()
    assert objective(batch, 0.75)["afd"].item() == pytest.approx(first / 4)
    take_steps(objective, batch, 4)
    assert objective(batch)["afd"].item() < first
    assert all(map(is_unchanged, experts, before))


@pytest.mark.parametrize(("adaptors", "low", "high"), [("random", 1.5, 2.5), ("fitted", 0.0, 0.1)])
def test_fitted_adaptors_start_by_imitating_a_copy_and_leave_the_carrier_alone(adaptors, low, high):
    batch = noise_batch([(128, 128)] * 4)
    expert = tiny_detector("retinanet", "ab")
    objective = FeatureDistillation(expert.with_classes("abc"), [expert], Afd(adaptors=adaptors))
    before = copy.deepcopy(objective.student.state_dict())
    objective.prepare([batch])
    assert is_unchanged(objective.student, before)
    assert low <= objective.eval()(batch)["afd"].item() <= high  # 2 is unrelated, 0 the same


def test_separate_distillation_is_the_mean_of_each_experts_own_term():
    batch, afd = noise_batch(SIZES), Afd(weight=2, decay="linear", foreground=10, adaptors="fitted")
    carrier = tiny_detector("retinanet", "abc")
    experts = [tiny_detector("faster_rcnn", "ab", width=64), tiny_detector("gfl", "ac")]
    objectives = [FeatureDistillation(carrier, [expert], afd) for expert in experts]
    objectives.append(SeparateDistillation(carrier, experts, afd))
    for objective in objectives:
        objective.prepare(iter([batch]))
    first, second, both = (objective.eval()(batch, 0.25)["afd"].item() for objective in objectives)
    assert both == pytest.approx((first + second) / 2, rel=1e-4)


@pytest.mark.parametrize("family", ["fcos", "faster_rcnn"])
def test_a_fitted_reciprocal_adaptor_undoes_shuffled_and_shifted_channels(family):
    batch, expert = noise_batch([(128, 128), (96, 128)] * 2), tiny_detector(family, "ab")
    carrier, order = (
        expert.with_classes("abc"),
        torch.randperm(32, generator=torch.Generator().manual_seed(0)),
    )
    carrier.features = lambda batch: {
        s: 3 * level[:, order] + 1 for s, level in expert.features(batch).items()
    }
    errors = {}
    for start in ("identity", "fitted"):
        objective = ReciprocalTransfer(
            expert.with_classes("abc"), expert, carrier, Reciprocal(adaptors=start)
        )
        before = copy.deepcopy(objective.student.state_dict())
        objective.prepare(iter([batch]))
        assert is_unchanged(objective.student, before)
        wanted = carrier.features(batch)
        given = objective.adaptors["glob"](expert.features(batch), wanted)
        errors[start] = functional.mse_loss(given[8][0], wanted[8][0]).item()
    assert errors["fitted"] < 1e-3 * errors["identity"]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_carrier_can_teach_only_the_classes_that_the_expert_lacks(family):
    """With sigmoids, the term is that of a carrier which knows no others. A softmax's can only shrink."""
    batch, expert, carrier = noise_batch(SIZES), tiny_detector("fcos", "ac"), tiny_detector(family, "abcd")

    def term(teacher, classes):
        torch.manual_seed(0)
        settings = Reciprocal(carrier_classes=classes)
        objective = ReciprocalTransfer(expert.with_classes("acbd"), expert, teacher, settings)
        return objective.eval()(batch).get("kd_glob")

    assert 0 < term(carrier, "lacking") < term(carrier, "all")
    if family != "faster_rcnn":
        assert term(carrier, "lacking").item() == pytest.approx(
            term(carrier.with_classes("bd"), "all").item()
        )
    assert term(carrier.with_classes("ca"), "lacking") is None


def test_classes_left_out_of_a_softmax_count_as_background():
    probabilities = torch.tensor([[[0.1, 0.2, 0.3, 0.4]]])
    logits = Logits(probabilities.log(), torch.ones(1, 1, dtype=torch.bool), exclusive=True)
    left = only_classes(logits, torch.tensor([False, True, False])).values.softmax(-1)
    assert left[left > 0].tolist() == pytest.approx([0.7, 0.3])


def test_sigmoid_kd_is_cross_entropy_weighted_by_the_gap():
    torch.manual_seed(0)
    ours, theirs, valid = torch.randn(2, 5, 3), torch.randn(2, 5, 3), torch.rand(2, 5) > 0.3
    p, q = (1 / (1 + np.exp(-logits[valid].numpy())) for logits in (ours, theirs))
    expected = (-(q * np.log(p) + (1 - q) * np.log(1 - p)) * abs(p - q)).sum()
    assert sigmoid_kd(Logits(ours, valid, False), Logits(theirs, valid, False)).item() == pytest.approx(
        expected, rel=1e-5
    )


def test_softmax_kd_is_torchs_kl_at_temperature_three_times_nine():
    torch.manual_seed(0)
    ours, theirs, valid = torch.randn(2, 5, 3), torch.randn(2, 5, 3), (torch.arange(5) < 4).expand(2, 5)
    expected = 9 * functional.kl_div(
        (ours[valid] / 3).log_softmax(1), (theirs[valid] / 3).softmax(1), reduction="batchmean"
    )
    assert softmax_kd(Logits(ours, valid, True), Logits(theirs, valid, True), 3).item() == pytest.approx(
        expected.item(), rel=1e-5
    )
