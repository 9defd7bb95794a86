"""Each kind of model that gives only boxes, from an image at any size to its detections in that image.

Every one scales and pads the image itself, as its `find` does.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tgrd.common.errors import UserError
from tgrd.detectors.base import Prediction, Teacher
from tgrd.detectors.teachers.hugging_face import HuggingFace
from tgrd.detectors.teachers.nms_free import NmsFree
from tgrd.detectors.teachers.onnx_graph import OnnxGraph
from tgrd.detectors.teachers.onnx_layouts import decode
from tgrd.detectors.teachers.yolov5 import YoloV5
from tgrd.exporting.extras import Found, HeadExtras, head_extras
from tgrd.exporting.foreign.hugging_face import HuggingFaceForm
from tgrd.exporting.foreign.pixels import as_box, fitted, letterboxed, resized, rounded_up, scaled, size_of
from tgrd.exporting.foreign.splicing import Subgraph

Form = Callable[[Tensor, float, int], Found]  # pixels [1, 3, H, W], the least score, the most detections


def form_of(model: Teacher) -> Form:
    """Return a function that can be traced, or raise UserError for a model that has no ONNX form."""
    if isinstance(model, YoloV5):
        return partial(_yolov5, model)
    if isinstance(model, NmsFree):
        return partial(_nms_free, copy.deepcopy(model).freeze())  # its head keeps what it was last given
    if isinstance(model, OnnxGraph):
        if model.interface.layout == "tgrd":
            return partial(_own_export, model, Subgraph(bytes(model.graph), 3))
        return partial(_export, model, Subgraph(bytes(model.graph), 2 if model.task == "segment" else 1))
    if isinstance(model, HuggingFace):
        return partial(_hugging_face, HuggingFaceForm(model))
    raise UserError(f"A {model.spec.family} model holds no network, so it has no ONNX form. Leave it out.")


def _yolov5(model: YoloV5, pixels: Tensor, threshold: float, most: int) -> Found:
    size = fitted(size_of(pixels), model.input_size())
    canvas, corner = letterboxed(resized(pixels, size), rounded_up(size, model.multiple))
    ((found, values),), finest = model.kept_anchors(canvas / 255, threshold, most)
    kept = _best(found, threshold, most)
    maps = model.maps_of(finest[0]) if model.task == "segment" else None
    extras = head_extras(model.task, values[kept], corner, maps, model.mask_cell)
    return _restored(found.take(kept), corner, size, pixels, extras)


def _nms_free(model: NmsFree, pixels: Tensor, threshold: float, most: int) -> Found:
    asked: int | Tensor = most
    if model.is_rt_detr:
        size = whole = rounded_up(torch.tensor([max(model.input_size())] * 2), model.multiple)
    else:
        size = fitted(size_of(pixels), model.input_size())
        whole, model.head.dynamic = rounded_up(size, model.multiple), True
        cells = (whole // model.network.stride.long()[:, None]).prod(1).sum()
        asked = cells.clamp(max=most)  # the head cannot choose more than a narrow image has
    canvas, corner = letterboxed(resized(pixels, size), whole)
    rows, maps = model.rows(canvas, asked)
    found, values = model.decoded(rows[0])
    kept = _best(found, threshold, most)
    extras = head_extras(model.task, values[kept], corner, maps[0], model.mask_cell)
    return _restored(found.take(kept), corner, size, pixels, extras)


def _export(model: OnnxGraph, network: Subgraph, pixels: Tensor, threshold: float, most: int) -> Found:
    """Run an export of Ultralytics or YOLOv5."""
    interface, (entry,) = model.interface, network.session.get_inputs()
    if interface.fixed:
        whole = torch.tensor(interface.fixed)
        size = scaled(size_of(pixels), (whole.double() / size_of(pixels).double()).min())
    else:
        square = torch.tensor([max(model.input_size())] * 2)
        size = square if interface.is_stretched else fitted(size_of(pixels), model.input_size())
        whole = rounded_up(size, interface.stride)
    size = whole if interface.is_stretched else size
    canvas, corner = letterboxed(resized(pixels, size), whole)
    batch = (canvas / 255).repeat(entry.shape[0] if isinstance(entry.shape[0], int) else 1, 1, 1, 1)
    outputs = [output[0].float() for output in network(batch.half() if "float16" in entry.type else batch)]
    found, values = decode(outputs[0], interface, len(model.classes), threshold)
    if interface.is_stretched:
        found = replace(found, boxes=found.boxes * as_box(size))
    kept, cell = _best(found, threshold, most), int(canvas.shape[-1]) / int(outputs[-1].shape[-1])
    extras = head_extras(model.task, values[kept], corner, outputs[-1], cell)
    return _restored(found.take(kept), corner, size, pixels, extras)


def _own_export(model: OnnxGraph, network: Subgraph, pixels: Tensor, threshold: float, most: int) -> Found:
    own = pixels
    if not model.scales_itself:
        smoothing = "bilinear" if model.interface.smoothed else None
        own = resized(pixels, fitted(size_of(pixels), model.input_size()), smoothing)
    boxes, scores, labels = network(own[0].permute(1, 2, 0).byte())
    found = Prediction(boxes, scores, labels)
    return _restored(found.take(_best(found, threshold, most)), torch.zeros(4), size_of(own), pixels)


def _hugging_face(form: HuggingFaceForm, pixels: Tensor, threshold: float, most: int) -> Found:
    found = form(pixels)
    return _restored(found.take(_best(found, threshold, most)), torch.zeros(4), size_of(pixels), pixels)


def _best(found: Prediction, threshold: float, most: int) -> Tensor:
    """Return the rows of the best detections that are of a class."""
    sure = ((found.scores > threshold) & (found.labels >= 0)).nonzero()[:, 0]
    return sure[found.scores[sure].argsort(descending=True)[:most]]


def _restored(
    found: Prediction, corner: Tensor, size: Tensor, pixels: Tensor, extras: tuple[HeadExtras, ...] = ()
) -> Found:
    """Return the detections in the image's own pixels, from a canvas on which it has this corner and size."""
    clipped = replace(found, boxes=(found.boxes - corner).clamp(min=0).minimum(as_box(size)))
    return Found(clipped, extras).scaled(as_box(size_of(pixels)) / as_box(size))
