"""How any one training runs (`train`), and on what hardware (`runtime`)."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from tgrd.config.architecture import Family
from tgrd.config.section import Section

Fraction = Annotated[float, Field(ge=0, le=1)]
Overrides = dict[str, Any]  # some keys of another section; `Params` validates them against it


class Train(Section):
    """The defaults are the usual 1x COCO recipe."""

    image_size: tuple[PositiveInt, PositiveInt] = (800, 1333)
    """An image is scaled until its shorter or its longer side reaches these."""
    batch_size: PositiveInt = 16
    """The images in a step, over all processes."""
    epoch_images: PositiveInt | None = None
    """The images in an epoch. The default is one pass over that training's data."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """`auto` is bf16 where the device has it, fp16 on Turing and Volta, and else fp32. The `evaluate` and
    `idtd` stages always use fp32."""

    optimizer: Literal["sgd", "adamw"] = "sgd"
    """The optimiser."""
    lr: PositiveFloat = 0.01
    """The learning rate."""
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    """SGD's momentum, or AdamW's β1."""
    weight_decay: NonNegativeFloat = 1e-4
    """The weight decay."""
    bias_lr: PositiveFloat = 1.0
    """A factor on `lr` for the biases of convolutions and linear layers."""
    bias_decay: NonNegativeFloat = 1.0
    """A factor on `weight_decay` for all biases."""
    clip: PositiveFloat | None = None
    """The largest norm of the gradient."""
    warmup_steps: NonNegativeInt = 500
    """The steps of linear warm-up."""
    warmup_start: Fraction = 0.001
    """The share of `lr` from which the warm-up rises."""
    schedule: Literal["step", "cosine"] = "step"
    """`step` divides the rate by ten at each milestone, and `cosine` lowers it to zero."""
    milestones: tuple[Fraction, ...] = (8 / 12, 11 / 12)
    """The milestones, as fractions of the training."""
    ema: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The decay of a moving average of the weights, which becomes the result. 0 keeps the last weights."""

    flip: Fraction = 0.5
    """The chance that an image is mirrored. Use 0 for digits and text."""
    zoom: NonNegativeFloat = 0.0
    """Images are enlarged or shrunk by a factor of up to 1 + `zoom`."""
    shift: Fraction = 0.0
    """Images are moved by up to this fraction."""
    brightness: Fraction = 0.0
    """The brightness changes by up to this fraction."""

    families: dict[Family, Overrides] = Field(default_factory=dict)
    """Keys of this section for one family, such as `{faster_rcnn: {lr: 0.02}}`."""

    def resolved(self, family: str, overrides: Overrides) -> "Train":
        """These settings for one training: the family's keys on top, then the stage's."""
        own = next((keys for name, keys in self.families.items() if name == family), {})
        return Train(**{**self.model_dump(exclude={"families"}), **own, **overrides})


class Runtime(Section):
    """No stage depends on these, so changing one reruns nothing."""

    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """`auto` takes CUDA, else MPS, else the CPU."""
    processes: PositiveInt | Literal["auto"] = "auto"
    """The training processes on each machine. `auto` takes the most GPUs that can share the batch equally."""
    nodes: PositiveInt = 1
    """The machines of one training."""
    launcher: str = ""
    """With several nodes, a command that runs its arguments once on each, such as `srun`."""
    rendezvous: str | None = None
    """The `HOST:PORT` at which the nodes meet. The default is this machine."""
    accumulate: PositiveInt = 1
    """The passes into which a step's batch is divided. Raise it when memory is short."""
    workers: NonNegativeInt | Literal["auto"] = "auto"
    """The loader's workers for each process. `auto` is 0 on a CPU, and else up to 8."""
    threads: PositiveInt | Literal["auto"] = "auto"
    """torch's threads in each process. `auto` is every core, or a stage's share under `tgrd run`."""
    compile: bool = False
    """Whether to run the backbone and the neck through `torch.compile`."""
    checkpoint_seconds: NonNegativeFloat = 300
    """The time between a training's checkpoints."""
    resume_dir: str = ".resume"
    """The folder of the checkpoints."""
    watch_steps: PositiveInt = 1000
    """A training logs its AP this often, and at its end."""
    watch_images: NonNegativeInt = 500
    """The images that this AP is measured on. 0 turns it off."""

    def most_sharing(self, batch_size: int, gpus: int) -> int:
        """Count the most of a machine's GPUs that get equal shares of a batch, in each of a step's passes."""
        parts = self.nodes * self.accumulate
        return max((count for count in range(1, gpus + 1) if batch_size % (count * parts) == 0), default=1)
