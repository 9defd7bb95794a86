"""The data, and who knows which part of it."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from tgrd.config.architecture import Family
from tgrd.config.section import Section
from tgrd.config.training import Overrides

Share = Annotated[float, Field(ge=0, lt=1)]
Classes = NonNegativeInt | tuple[str, ...]  # the next so many classes of the data, or their names

# DVC has no optional dependency, so `weights` always names a file. These two stand for no file.
NO_WEIGHTS = "models/pretrained/none"
HUB_WEIGHTS = "models/pretrained/hub"
HUB_PREFIX = "hf:"  # starts the name of a detector on the Hugging Face hub


class Generated(Section):
    """Drawn shapes: forms × colours classes."""

    train: PositiveInt = 4000
    val: PositiveInt = 500
    size: Annotated[int, Field(ge=32)] = 96
    forms: Annotated[int, Field(ge=1, le=10)] = 10
    colours: Annotated[int, Field(ge=1, le=8)] = 8
    seed: NonNegativeInt = 0


class DataSource(Section):
    path: str  # the folder or zip that DVC watches
    file: str | None = None  # a label file inside it, where the folder alone is ambiguous
    images: str | None = None
    format: str = "auto"  # the readers check the name: listing them here would tie every stage to them
    skip_bad: bool = False  # leave out the images whose file or labels are faulty
    aliases: dict[str, str] = Field(default_factory=dict)
    labelled: tuple[str, ...] | None = None  # None: every class that the dataset names
    val_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2  # used when there is no validation split
    seed: NonNegativeInt = 0


class Partition(Section):
    shared: Classes = 40
    images: Literal["with_class", "shards", "all"] = "with_class"
    labels: Literal["given", "own", "none"] = "given"
    holdout: Share = 0.0  # of training images, kept from every training
    calibration: Share = 0.0  # of training images, kept from the experts, to set their thresholds
    seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _own_needs_shards(self) -> "Partition":
        if self.labels == "own" and self.images != "shards":
            raise ValueError("`labels: own` needs `images: shards`")
        return self


class Member(Section):
    """An initial carrier, and the part of an expert that is the same."""

    family: Family | Literal["import"]
    weights: str  # the backbone's, or with `family: import` the trained detector's file or folder
    source: str | None = None  # with `family: import` and HUB_WEIGHTS: hf:OWNER/NAME
    epochs: PositiveFloat = 12
    seed: NonNegativeInt = 0
    model: Overrides = Field(default_factory=dict)
    train: Overrides = Field(default_factory=dict)
    names: tuple[str, ...] | None = None  # for an imported file that does not name its classes
    aliases: dict[str, str] = Field(default_factory=dict)

    @property
    def imported(self) -> str:
        """What `family: import` reads."""
        return self.source or self.weights

    @model_validator(mode="after")
    def _import_needs_a_file(self) -> "Member":
        if self.weights.startswith(HUB_PREFIX):
            raise ValueError(
                f"DVC needs a path in `weights`: write `weights: {HUB_WEIGHTS}` and `source: {self.weights}`"
            )
        if self.source is not None:
            if not self.source.startswith(HUB_PREFIX):
                raise ValueError(
                    "`source` is hf:OWNER/NAME. A file or folder goes in `weights`, for DVC to see"
                )
            if (self.family, self.weights) != ("import", HUB_WEIGHTS):
                raise ValueError(f"`source` needs `family: import` and `weights: {HUB_WEIGHTS}`")
        elif self.family == "import" and self.weights in (NO_WEIGHTS, HUB_WEIGHTS):
            raise ValueError("`family: import` needs the trained detector's file in `weights`")
        if self.family != "import" and (self.names or self.aliases):
            raise ValueError("`names` and `aliases` are for `family: import`")
        return self


class Expert(Member):
    classes: Classes  # beyond the shared ones
    finetune: bool = False  # with `family: import`: train the file's detector on these classes
