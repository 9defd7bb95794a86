"""An estimate of each training's work, from the parameters alone.

The unit is one forward pass over an epoch's images. A training step is three passes, a teacher's features are
half of one, and both paths through a frozen head are one and a half.
"""

from typing import NamedTuple

from tgrd.config.params import Params

_STEP, _FEATURES, _HEAD = 3.0, 0.5, 1.5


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
