"""What each of the paper's stages trains, and an estimate of that work, from the parameters alone.

The unit is one forward pass over an epoch's images. A training step is three passes, a teacher's features are
half of one, and both paths through a frozen head are one and a half.
"""

from dataclasses import dataclass, field

from tgrd.config.params import Params
from tgrd.config.training import Overrides

_STEP, _FEATURES, _HEAD = 3.0, 0.5, 1.5


@dataclass(frozen=True)
class Work:
    member: str = ""  # the expert or carrier whose model the stage makes or goes on from
    overrides: Overrides = field(default_factory=dict, hash=False)  # the stage's own keys of `train`
    epochs: float = 0.0
    passes: float = 0.0  # for each image
    experts: int = 0  # that a carrier distils from at once

    @property
    def total(self) -> float:
        return self.epochs * self.passes


def work(params: Params, stage: str, *arguments: str) -> Work:
    """Return the work of `python src/stage.py STAGE ARGUMENTS`.

    A stage that trains nothing counts as none.
    """
    progressive, reciprocal, experts = params.progressive, params.reciprocal, len(params.experts)
    match stage, arguments:
        case "expert", (name,):
            expert = params.experts[name]
            is_trained = expert.family != "import" or expert.finetune
            return Work(name, expert.train, expert.epochs if is_trained else 0, _STEP)
        case "carrier", (name,):
            carrier = params.carriers[name]
            return Work(name, carrier.train, carrier.epochs if carrier.family != "import" else 0, _STEP)
        case "progressive", (name, step):
            teaching = int(step) if progressive.teachers == "visited" else 1
            teachers = teaching if progressive.afd.weight else 0
            return Work(name, progressive.train, progressive.epochs, _STEP + _FEATURES * teachers, teachers)
        case "control", (name, kind):
            teachers = experts if kind != "joint" and getattr(params.control, kind).weight else 0
            epochs = progressive.epochs * experts
            return Work(name, progressive.train, epochs, _STEP + _FEATURES * teachers, teachers)
        case "reciprocal", (_, name):
            teachers = bool(reciprocal.lambda_exp) + bool(reciprocal.lambda_glob)
            return Work(name, reciprocal.train, reciprocal.epochs, _STEP + (_FEATURES + _HEAD) * teachers)
    return Work()
