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
    """The number of training images."""
    val: PositiveInt = 500
    """The number of validation images."""
    size: Annotated[int, Field(ge=32)] = 96
    """The images' side, in pixels."""
    forms: Annotated[int, Field(ge=1, le=10)] = 10
    """The number of forms, up to 10."""
    colours: Annotated[int, Field(ge=1, le=8)] = 8
    """The number of colours, up to 8. Each form in each colour is a class."""
    seed: NonNegativeInt = 0
    """The seed of the drawing."""


class DataSource(Section):
    path: str
    """The folder or zip that holds the labels and the images. DVC watches it."""
    file: str | None = None
    """A label file inside it, if the folder alone is ambiguous."""
    images: str | None = None
    """The folder of images inside it, if that is ambiguous."""
    format: str = "auto"  # the readers check the name: listing them here would tie every stage to them
    """`coco`, `yolo`, `voc`, `cvat`, `labelme`, `ndjson`, or `images` to read no labels."""
    skip_bad: bool = False
    """Whether to leave out, and list, the images whose file or labels are faulty."""
    aliases: dict[str, str] = Field(default_factory=dict)
    """Classes to rename, such as `{sofa: couch}`."""
    labelled: tuple[str, ...] | None = None
    """The classes whose objects all have boxes here. The default is every class that the dataset names."""
    val_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2
    """The share of images to validate on, if the dataset has no validation split."""
    seed: NonNegativeInt = 0
    """The seed of that split."""


class Partition(Section):
    shared: Classes = 40
    """The classes that every expert knows: the first so many, or a list of names. With none, the carriers
    must be imported."""
    images: Literal["with_class", "shards", "all"] = "with_class"
    """An expert trains on the images that show one of its classes, on a disjoint random shard, or on all that
    are labelled for its classes."""
    labels: Literal["given", "own", "none"] = "given"
    """To study partial labels on complete data, `own` hides in each shard all but its expert's classes, and
    `none` hides all. The experts are trained before that."""
    holdout: Share = 0.0
    """The share of training images that no model trains on, so that you can tune without the validation
    split."""
    calibration: Share = 0.0
    """The share that the experts do not train on, which sets their thresholds for filling gaps."""
    seed: NonNegativeInt = 0
    """The seed of these shares and of the shards."""

    @model_validator(mode="after")
    def _own_needs_shards(self) -> "Partition":
        if self.labels == "own" and self.images != "shards":
            raise ValueError("`labels: own` needs `images: shards`")
        return self


class Member(Section):
    """An initial carrier, and the part of an expert that is the same."""

    family: Family | Literal["import"]
    """The kind of detector to train, or `import` for one that is trained already."""
    weights: str
    """The backbone's file, or with `import` the detector's. DVC needs a path here, so `models/pretrained/hub`
    stands for downloaded ImageNet weights and `models/pretrained/none` for a random start."""
    source: str | None = None
    """With `import` and `weights: models/pretrained/hub`, a model on the Hugging Face hub:
    `hf:OWNER/NAME[@REVISION]`."""
    epochs: PositiveFloat = 12
    """The epochs of its own training."""
    seed: NonNegativeInt = 0
    """The seed of its own training."""
    model: Overrides = Field(default_factory=dict)
    """Keys of `model` for this detector."""
    train: Overrides = Field(default_factory=dict)
    """Keys of `train` for its own training."""
    names: tuple[str, ...] | None = None
    """With `import`, the class names, if the file has none."""
    aliases: dict[str, str] = Field(default_factory=dict)
    """With `import`, classes to rename before `classes` picks among them."""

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
    classes: Classes
    """Its classes beyond the shared ones: the next so many, or a list of names. Lists may overlap."""
    finetune: bool = False
    """With `import`, whether to train the detector on `classes`, which it need not know yet."""
