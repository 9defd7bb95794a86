"""The shape of a detector: the `model` section of params.yaml, also stored in every model file."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from tgrd.config.section import Section

Family = Literal["retinanet", "fcos", "faster_rcnn", "gfl", "yolo"]
_Factors = Annotated[tuple[PositiveFloat, ...], Field(min_length=1)]


class Architecture(Section):
    """The defaults are the paper's R50-FPN."""

    backbone: str = "resnet50"
    """`small`, a torchvision ResNet, `timm:NAME`, or for `family: yolo` a name such as `yolo11n`."""
    norm: Literal["frozen", "batch", "group"] = "frozen"
    """The backbone's normalisation. A timm backbone and a YOLO cannot have `group`."""
    frozen_stride: NonNegativeInt = 4
    """The backbone's layers up to this stride are not trained. 0 trains them all."""
    width: PositiveInt = 256
    """The FPN's channels."""
    head_depth: PositiveInt = 4
    """The convolutions in each tower of a dense head."""
    strides: tuple[PositiveInt, ...] | None = None
    """The FPN's levels, such as `[8, 16, 32]`. The default is the family's own."""
    variant: Literal["v1", "v2", "mmdetection"] = "v1"
    """`v1` and `v2` are torchvision's designs, and `mmdetection` is MMDetection's."""
    norm_eps: NonNegativeFloat = 1e-5
    """The epsilon of batch norm. A timm backbone keeps its own."""

    anchor_size: PositiveFloat | None = None
    """An anchor's side, in strides. The default is 4 for RetinaNet, and 8 for Faster R-CNN and GFL."""
    anchor_scales: _Factors | None = None
    """Factors on that side. By default RetinaNet has three to the octave, and Faster R-CNN has one."""
    anchor_ratios: _Factors = (0.5, 1.0, 2.0)
    """The anchors' height over width, in RetinaNet and Faster R-CNN."""
    level_reach: PositiveFloat = 8
    """In FCOS, a level takes the boxes whose far side is up to this many strides away."""
    bins: Annotated[int, Field(ge=2)] = 17
    """In GFL, the bins of each side's distribution. They lie one stride apart."""

    train_proposals: PositiveInt = 2000
    """The proposals that Faster R-CNN keeps in training. `mmdetection` keeps half of them after NMS."""
    test_proposals: PositiveInt = 1000
    """The proposals that Faster R-CNN keeps when it predicts."""
    rpn_samples: Annotated[int, Field(ge=2)] = 256
    """The anchors in each image's RPN loss. At most half of them are objects."""
    roi_samples: Annotated[int, Field(ge=4)] = 512
    """The regions in each image's box loss, and on which a frozen head is distilled."""
    box_head_width: PositiveInt = 1024
    """The hidden units of Faster R-CNN's box head."""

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
