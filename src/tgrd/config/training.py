"""How any one training runs (`train`), and on what hardware (`runtime`)."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from tgrd.config.architecture import Family
from tgrd.config.section import Section

Fraction = Annotated[float, Field(ge=0, le=1)]
Overrides = dict[str, Any]  # some keys of another section; `Params` validates them against it


class Train(Section):
    """The defaults are the usual 1x COCO recipe."""

    image_size: tuple[PositiveInt, PositiveInt] = (800, 1333)  # bounds of the shorter and the longer side
    batch_size: PositiveInt = 16  # over all processes
    epoch_images: PositiveInt | None = None  # None: an epoch is one pass over the training's own data
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"

    optimizer: Literal["sgd", "adamw"] = "sgd"
    lr: PositiveFloat = 0.01
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    weight_decay: NonNegativeFloat = 1e-4
    bias_lr: PositiveFloat = 1.0  # a factor on `lr` for the biases of convolutions and linear layers
    bias_decay: NonNegativeFloat = 1.0  # a factor on `weight_decay` for all biases
    clip: PositiveFloat | None = None  # on the gradient's norm
    warmup_steps: NonNegativeInt = 500
    warmup_start: Fraction = 0.001  # the share of the rate from which the warm-up rises
    schedule: Literal["step", "cosine"] = "step"
    milestones: tuple[Fraction, ...] = (8 / 12, 11 / 12)  # where `step` divides the rate by ten
    ema: Annotated[float, Field(ge=0, lt=1)] = 0.0  # decay of a weight average; 0 keeps the last weights

    flip: Fraction = 0.5
    zoom: NonNegativeFloat = 0.0
    shift: Fraction = 0.0
    brightness: Fraction = 0.0

    families: dict[Family, Overrides] = Field(default_factory=dict)

    def resolved(self, family: str, overrides: Overrides) -> "Train":
        """These settings for one training: the family's keys on top, then the stage's."""
        own = next((keys for name, keys in self.families.items() if name == family), {})
        return Train(**{**self.model_dump(exclude={"families"}), **own, **overrides})


class Runtime(Section):
    """No stage depends on these, so changing one reruns nothing."""

    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    processes: PositiveInt | Literal["auto"] = "auto"  # per machine; auto is one per GPU
    nodes: PositiveInt = 1
    launcher: str = ""  # with several nodes, a command that runs its arguments once on each: srun
    rendezvous: str | None = None  # HOST:PORT that all nodes reach; None is this machine
    accumulate: PositiveInt = 1  # passes per step, for a batch that does not fit in memory
    workers: NonNegativeInt | Literal["auto"] = "auto"
    threads: PositiveInt | Literal["auto"] = "auto"  # torch's, in each process; they change a CPU's rounding
    compile: bool = False
    checkpoint_seconds: NonNegativeFloat = 300
    resume_dir: str = ".resume"
    watch_steps: PositiveInt = 1000  # a training logs its held-out AP this often, and at its end
    watch_images: NonNegativeInt = 500  # how many images that AP is measured on; 0 turns it off
