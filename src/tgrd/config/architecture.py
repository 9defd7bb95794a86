"""The shape of a detector: the `model` section of params.yaml, also stored in every model file."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from tgrd.config.section import Section

Family = Literal["retinanet", "fcos", "faster_rcnn", "gfl", "yolo"]
_Factors = Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]


class Architecture(Section):
    """The defaults are the paper's R50-FPN."""

    backbone: str = "resnet50"  # small, a torchvision ResNet, or timm:NAME
    norm: Literal["frozen", "batch", "group"] = "frozen"  # the backbone's
    frozen_stride: NonNegativeInt = 4  # backbone layers up to this stride are not trained; 0 trains all
    width: PositiveInt = 256  # FPN channels
    head_depth: PositiveInt = 4  # convolutions in each tower of a dense head
    strides: tuple[PositiveInt, ...] | None = None  # None: the family's own
    # torchvision's two designs of RetinaNet and of Faster R-CNN, or MMDetection's of all four FPN families
    variant: Literal["v1", "v2", "mmdetection"] = "v1"
    norm_eps: NonNegativeFloat = 1e-5  # of batch norm; a timm backbone keeps its own

    anchor_size: PositiveFloat | None = None  # in strides. None: RetinaNet 4, Faster R-CNN and GFL 8
    anchor_scales: _Factors | None = None  # None: RetinaNet three to the octave, Faster R-CNN one
    anchor_ratios: _Factors = (0.5, 1.0, 2.0)  # height over width; RetinaNet and Faster R-CNN
    level_reach: PositiveFloat = 8  # FCOS: a level takes box sides up to this many strides away
    bins: Annotated[int, Field(ge=2)] = 17  # GFL: of each side's distribution, one stride apart

    # Faster R-CNN, for each image
    train_proposals: PositiveInt = (
        2000  # kept on each level before NMS, and in all after it (mmdetection: half)
    )
    test_proposals: PositiveInt = 1000
    rpn_samples: Annotated[int, Field(ge=2)] = 256  # anchors in the loss, at most half of them objects
    roi_samples: Annotated[int, Field(ge=4)] = 512  # regions in the loss, at most a quarter of them objects
    box_head_width: PositiveInt = 1024

    @property
    def is_mmdetection(self) -> bool:
        return self.variant == "mmdetection"

    @field_validator("strides")
    @classmethod
    def _doubling(cls, strides: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if strides is None:
            return None
        doubles = all(coarse == 2 * fine for fine, coarse in pairwise(strides))
        if not strides or strides[0] not in (4, 8, 16, 32) or strides[-1] > 128 or not doubles:
            raise ValueError("must start at 4, 8, 16 or 32 and double up to at most 128, such as [8, 16, 32]")
        return strides
