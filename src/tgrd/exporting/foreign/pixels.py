"""Scaling and padding one image [1, 3, H, W] by tensor operations, so that a trace holds at every size.

A size is a tensor of a height and a width.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from tgrd.detectors.yolo.letterbox import PADDING_GREY

OPSET = 18  # the first whose Resize can smooth


def size_of(pixels: Tensor) -> Tensor:
    return torch._shape_as_tensor(pixels)[2:]


def as_box(size: Tensor) -> Tensor:
    """Return [4] the width, height, width and height, to scale or to shift boxes by."""
    return size[[1, 0, 1, 0]].float()


def fitted(size: Tensor, image_size: tuple[int, int]) -> Tensor:
    """Do what `loading.fitted_size` does."""
    sides = size.double()
    return scaled(size, torch.minimum(min(image_size) / sides.min(), max(image_size) / sides.max()))


def scaled(size: Tensor, gain: Tensor) -> Tensor:
    return (size.double() * gain).round().clamp(min=1).long()


def resized(pixels: Tensor, size: Tensor, smoothing: str | None = None) -> Tensor:
    """Resize as OpenCV does or, with `smoothing` of bilinear or bicubic, as Pillow does."""
    if smoothing:
        return _SmoothResize.apply(pixels, size, smoothing).clamp(0, 255).round()
    # OpenCV's integer arithmetic, step by step, since one grey level can change which box NMS keeps.
    rows, row_weights = _neighbours(size_of(pixels)[0], size[0])
    columns, column_weights = _neighbours(size_of(pixels)[1], size[1])
    total = torch.tensor(2)
    for row, row_weight in zip(rows, row_weights, strict=True):
        picked = pixels.index_select(2, row)
        left, right = (picked.index_select(3, column) for column in columns)
        across = ((left * column_weights[0] + right * column_weights[1]) / 16).floor()
        total = total + (across.double() * (row_weight[:, None].double() / 65536)).floor().float()
    return (total / 4).floor()


def _neighbours(length: Tensor, new_length: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Return the two old pixels around each new one along a side, and their weights out of 2048."""
    centres = torch.arange(new_length).double() + 0.5  # type: ignore[call-overload]
    places = (centres * (length.double() / new_length.double()) - 0.5).float()
    before, share = places.floor().long(), places - places.floor()
    indices = [index.clamp(min=0).minimum(length - 1) for index in (before, before + 1)]
    return indices, [(2048 * (1 - share)).round(), (2048 * share).round()]


def letterboxed(pixels: Tensor, canvas: Tensor) -> tuple[Tensor, Tensor]:
    """Return the image in the middle of a grey `canvas`, and [4] what that adds to a box."""
    room = canvas - size_of(pixels)
    before, after = room // 2, room - room // 2
    margins: Any = (before[1], after[1], before[0], after[0])
    return functional.pad(pixels, margins, value=PADDING_GREY), as_box(before)


def rounded_up(size: Tensor, multiple: int) -> Tensor:
    return (size + multiple - 1) // multiple * multiple


class _SmoothResize(torch.autograd.Function):
    """The tracing exporter does not know torch's own smoothing."""

    @staticmethod
    def forward(context: Any, pixels: Tensor, size: Tensor, mode: str) -> Tensor:
        return functional.interpolate(pixels, size.tolist(), mode=mode, antialias=True)

    @staticmethod
    def symbolic(graph: Any, pixels: Any, size: Any, mode: str) -> Any:
        sizes = graph.op("Concat", graph.op("Constant", value_t=torch.tensor([1, 3])), size, axis_i=0)
        nothing = graph.op("prim::Constant")
        nothing.setType(torch._C.OptionalType.ofTensor())
        options = {"mode_s": mode.removeprefix("bi"), "cubic_coeff_a_f": -0.5, "exclude_outside_i": 1}
        made = graph.op("Resize", pixels, nothing, nothing, sizes, antialias_i=1, **options)
        return made.setType(pixels.type().with_sizes([1, 3, None, None]))
