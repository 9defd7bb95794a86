"""The shape of a detector: the `model` section of params.yaml, also stored in every model file."""

from typing import Literal

from pydantic import NonNegativeInt, PositiveInt

from tgrd.config.section import Section

Family = Literal["retinanet", "fcos", "faster_rcnn", "gfl", "yolo"]


class Architecture(Section):
    """The defaults are the paper's R50-FPN."""

    backbone: str = "resnet50"  # small, a torchvision ResNet, or timm:NAME
    norm: Literal["frozen", "batch", "group"] = "frozen"  # the backbone's
    frozen_stride: NonNegativeInt = 4  # backbone layers up to this stride are not trained; 0 trains all
    width: PositiveInt = 256  # FPN channels
    head_depth: PositiveInt = 4  # convolutions in each tower of a dense head
    strides: tuple[PositiveInt, ...] | None = None  # None: the family's own
