"""A Hugging Face detector with its image processor, as operations of a traced graph."""

import io
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from tgrd.common.errors import UserError
from tgrd.detectors.base import Prediction
from tgrd.detectors.teachers.foreign import first_line
from tgrd.detectors.teachers.hugging_face import HuggingFace
from tgrd.exporting.foreign.pixels import OPSET, as_box, resized, size_of
from tgrd.exporting.foreign.splicing import Subgraph

_SMOOTHING = {Image.Resampling.BILINEAR: "bilinear", Image.Resampling.BICUBIC: "bicubic"}
_YOLOS_PATCH = 16  # its processor rounds each side down to a multiple of this
_TRACED, _CHECKED = (400, 300), (280, 410)  # the widths and heights of two images
_PIXEL_TOLERANCE, _TOLERANCE = 0.02, 2e-3  # of normalised pixels on average, and of scores and fractions


class HuggingFaceForm:
    """The library has many architectures, so each export is checked on an image of another shape."""

    def __init__(self, model: HuggingFace) -> None:
        self.model, self.processor = model, model.processor
        self.sizing: dict[str, Any] = {
            "size": model.own_size,
            "pad_size": getattr(self.processor, "pad_size", None),
        } | model.sizing(model.input_size())
        try:
            self._export_and_check()
        except Exception as error:  # the tracer, onnxruntime and each architecture have their own classes
            raise UserError(
                f"The Hugging Face model ({model.network.config.model_type}) has no ONNX form here "
                f"({first_line(error)}). `tgrd predict` and the Python API still run it."
            ) from None

    def _export_and_check(self) -> None:
        inputs = self.model.inputs_for(_blotches(_TRACED))
        names = [name for name in ("pixel_values", "pixel_mask") if name in inputs]
        queries, traced = _Queries(self.model).eval(), io.BytesIO()
        axes = {"pixel_values": {2: "height", 3: "width"}, "pixel_mask": {1: "height", 2: "width"}}
        torch.onnx.export(
            queries,
            tuple(inputs[name] for name in names),
            traced,  # type: ignore[arg-type]
            input_names=names,
            dynamic_axes={name: axes[name] for name in names},
            opset_version=OPSET,
            dynamo=False,
        )
        self.network = Subgraph(traced.getvalue(), 3)
        self.takes = [entry.name for entry in self.network.session.get_inputs()]  # some ignore the mask
        inputs = self.model.inputs_for(image := _blotches(_CHECKED))
        prepared, _ = self._prepared(torch.tensor(np.asarray(image)).permute(2, 0, 1)[None].float())
        ours, theirs = prepared["pixel_values"], inputs["pixel_values"]
        if ours.shape != theirs.shape or (ours - theirs).abs().mean() > _PIXEL_TOLERANCE * theirs.std():
            raise ValueError("its image processor does more than to resize, normalise and pad")
        exported = self.network(*(inputs[name] for name in self.takes))
        original = queries(*(inputs[name] for name in names))
        ours, theirs = (torch.cat([boxes, scores[:, None]], 1) for boxes, scores, _ in (exported, original))
        if (torch.cdist(theirs, ours, p=torch.inf).amin(1) < _TOLERANCE).float().mean() < 0.9:
            raise ValueError("its trace does not hold for another shape of image")

    def __call__(self, pixels: Tensor) -> Prediction:
        """Return each query's box in the image's pixels, with the label -1 if it is of no class."""
        inputs, gains = self._prepared(pixels)
        boxes, scores, rows = self.network(*(inputs[name] for name in self.takes))
        numbers = {row: label for label, row in enumerate(self.model.rows)}
        labels = torch.tensor(
            [numbers.get(row, -1) for row in range(len(self.model.network.config.id2label))]
        )
        return Prediction(boxes * gains * as_box(size_of(pixels)), scores, labels[rows])

    def _prepared(self, pixels: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return what the processor would, and what its padding makes the boxes' fractions fall short by."""
        processor, gains = self.processor, torch.ones(4)
        if processor.do_resize:
            smoothing = _SMOOTHING.get(processor.resample, "bilinear")
            pixels = resized(pixels, self._size(size_of(pixels)), smoothing)
        if processor.do_rescale:
            pixels = pixels * processor.rescale_factor
        if processor.do_normalize:
            mean, spread = (
                torch.tensor(values).view(-1, 1, 1) for values in (processor.image_mean, processor.image_std)
            )
            pixels = (pixels - mean) / spread
        mask = torch.ones_like(pixels[:, 0])
        if processor.do_pad and (padded := self.sizing["pad_size"]):
            size, canvas = size_of(pixels), torch.tensor([padded["height"], padded["width"]])
            margins: Any = (0, (canvas - size)[1], 0, (canvas - size)[0])
            pixels, mask = functional.pad(pixels, margins), functional.pad(mask, margins)
            if self.model.learned_with_padding:
                gains = as_box(canvas) / as_box(size)
        return {"pixel_values": pixels, "pixel_mask": mask.long()}, gains

    def _size(self, size: Tensor) -> Tensor:
        """Return the height and width that the processor resizes to, rounded as it rounds them."""
        bounds, sides = self.sizing["size"], size.double()
        if "height" in bounds:
            return torch.tensor([bounds["height"], bounds["width"]])
        if "max_height" in bounds:
            limits = torch.tensor([bounds["max_height"], bounds["max_width"]], dtype=torch.float64)
            return (sides * (limits / sides).min()).long().clamp(min=1)
        shorter, longer = sides.min(), sides.max()
        exact = (bounds["longest_edge"] * shorter / longer).clamp(max=bounds["shortest_edge"])
        fitted = torch.where(sides == shorter, exact.round(), exact * longer / shorter).long()
        fitted = torch.where(exact.round() == shorter, size, fitted)
        step = _YOLOS_PATCH if type(self.processor).__name__.startswith("Yolos") else 1
        return (fitted // step * step).clamp(min=step)


class _Queries(nn.Module):
    """The network and the processor's decoding: boxes as fractions, scores, and rows of the classifier."""

    def __init__(self, model: HuggingFace) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixel_values: Tensor, pixel_mask: Tensor | None = None) -> tuple[Tensor, ...]:
        mask = {} if pixel_mask is None else {"pixel_mask": pixel_mask}
        outputs = self.model.network(pixel_values=pixel_values, **mask)
        (found,) = self.model.processor.post_process_object_detection(outputs, -1.0, torch.ones(1, 2))
        return found["boxes"], found["scores"], found["labels"]


def _blotches(size: tuple[int, int]) -> Image.Image:
    colours = np.random.default_rng(0).integers(0, 256, (9, 9, 3), np.uint8)
    return Image.fromarray(colours).resize(size, Image.Resampling.BICUBIC)
