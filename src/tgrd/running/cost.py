"""An estimate of each training's work, from the parameters alone.

The unit is one forward pass over an epoch's images. A training step is three passes, a teacher's features are
half of one, and both paths through a frozen head are one and a half.
"""

from typing import NamedTuple

from tgrd.config.params import Params
from tgrd.projects.scope import has_reciprocal

_STEP, _FEATURES, _HEAD = 3.0, 0.5, 1.5
_PASS_TFLOP, _PASS_PIXELS = 0.45, 800 * 1200  # of a detector with a ResNet-50 and an FPN
GPU_TFLOPS = 50  # what one GPU is assumed to sustain on them


class Work(NamedTuple):
    epochs: float = 0.0
    passes: float = 0.0  # for each image

    @property
    def total(self) -> float:
        return self.epochs * self.passes


def work(params: Params, stage: str, *arguments: str) -> Work:
    """Return the work of `python src/stage.py STAGE ARGUMENTS`.

    A stage that trains nothing counts as none.
    """
    progressive, experts = params.progressive, len(params.experts)
    match stage, arguments:
        case "expert", (name,):
            expert = params.experts[name]
            return Work(expert.epochs, _STEP) if expert.family != "import" or expert.finetune else Work()
        case "carrier", (name,):
            carrier = params.carriers[name]
            return Work(carrier.epochs, _STEP) if carrier.family != "import" else Work()
        case "progressive", (_, step):
            teachers = int(step) if progressive.teachers == "visited" else 1
            return Work(progressive.epochs, _STEP + _FEATURES * teachers * bool(progressive.afd.weight))
        case "control", (_, kind):
            teachers = experts if kind != "joint" and getattr(params.control, kind).weight else 0
            return Work(progressive.epochs * experts, _STEP + _FEATURES * teachers)
        case "reciprocal", _:
            teachers = bool(params.reciprocal.lambda_exp) + bool(params.reciprocal.lambda_glob)
            return Work(params.reciprocal.epochs, _STEP + (_FEATURES + _HEAD) * teachers)
    return Work()


def trainings(params: Params, pipeline: str) -> list[tuple[str, ...]]:
    """List each training of a project as its stage and arguments. `pipeline` is the text of its dvc.yaml."""
    carriers, experts = params.carriers, params.experts
    found: list[tuple[str, ...]] = [
        *(("expert", name) for name in experts),
        *(("carrier", name) for name in carriers),
    ]
    found += [("progressive", name, str(step.k)) for name in carriers for step in params.progressive.steps]
    found += [
        ("control", name, kind) for name in carriers for kind in sorted(params.control.model_fields_set)
    ]
    found += [
        ("reciprocal", name, expert) for name in carriers for expert in experts if has_reciprocal(pipeline)
    ]
    return [training for training in found if work(params, *training).total]


def gpu_hours(params: Params, passes: float) -> float | None:
    """Estimate the hours for so many passes over one image each, if the backbone is a ResNet-50."""
    if "resnet50" not in params.model.backbone:
        return None
    shorter, longer = params.train.image_size
    pixels = shorter * min(longer, 1.5 * shorter)  # most photos are about 3 by 2
    return passes * _PASS_TFLOP * pixels / _PASS_PIXELS / GPU_TFLOPS / 3600
