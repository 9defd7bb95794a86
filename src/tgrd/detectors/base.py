"""The two interfaces: a teacher predicts boxes, and a detector also gives features and can be trained."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from PIL import Image
from pydantic import Field, PositiveFloat, SerializerFunctionWrapHandler, model_serializer
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from tgrd.config.architecture import Architecture
from tgrd.config.section import Section
from tgrd.data.batch import Batch
from tgrd.data.images import open_rgb
from tgrd.data.loading import batch_of, fitted_size
from tgrd.detectors.extras import Extra, Task

Features = dict[int, Tensor]  # stride -> [B, C, h, w], in rising stride
Top = Literal["p5", "c5", "pool"]  # strides over 32: convolve the neck's or the body's last map, or subsample


class Departures(Section):
    """Where a detector that was imported from MMDetection is unlike its family. None: it is like it."""

    mean: tuple[float, float, float] | None = None  # of red, green and blue, as shares of 255
    std: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    caffe_strides: bool = False  # a ResNet's bottleneck halves a map in its first convolution, not its second
    top: Top | None = None
    top_relu: bool | None = None  # between the strides 64 and 128
    nms_iou: Annotated[float, Field(ge=0, le=1)] | None = None
    log_distances: bool = False  # FCOS gives the logarithm of a distance in pixels, not a distance in strides
    centreness_from_classes: bool = False  # FCOS's centre-ness follows the class tower, not the box tower


class Spec(Section):
    """All that is needed to rebuild a model. Stored in its model file."""

    family: str  # a key of `families.FAMILIES`
    classes: tuple[str, ...]
    architecture: Architecture = Architecture()
    image_size: tuple[int, int]  # an image is scaled to fit this shorter and longer side
    dropped: int = 0  # Faster R-CNN and YOLO: rows of classes that were left out, and still compete for a box
    yolo: dict[str, Any] | None = None  # a YOLO's layer table and widths; None: the stock `backbone`
    inner: dict[str, Any] | None = None  # what else a teacher or a merged model needs, in its own terms
    departures: Departures | None = None

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out `departures` where there are none, since older releases refuse a key that they lack."""
        return {key: value for key, value in dump(self).items() if key != "departures" or value is not None}


class History(Section):
    """How a model came to be. Stored in its model file."""

    teachers: tuple[str, ...] = ()  # the experts that a carrier has visited, in order
    steps: int = 0  # optimiser steps of the training that wrote the file
    images: int = 0  # images seen in those steps


@dataclass(frozen=True)
class Loss:
    terms: dict[str, Tensor]  # fp32 scalars, already weighted, to be summed
    positives: Tensor  # foreground samples in the batch, at least 1, over the number of processes


@dataclass(frozen=True)
class Logits:
    values: Tensor  # [B, N, K] at N anchors or regions
    valid: Tensor  # [B, N] bool, false in the padding
    exclusive: bool  # true: a softmax over K, background included; false: K sigmoids


@dataclass(frozen=True)
class Prediction:
    """One image's boxes, best first: from `predict` in the batch's pixels, from `find` in its own."""

    boxes: Tensor  # [D, 4] x1, y1, x2, y2
    scores: Tensor  # [D] fp32
    labels: Tensor  # [D] int64 index into the detector's classes
    extras: tuple[Extra | None, ...] | None = None  # [D] each box's mask, keypoints or rotated box

    def take(self, rows: Tensor) -> Prediction:
        """Return the detections at these positions."""
        extras = None if self.extras is None else tuple(self.extras[row] for row in rows.tolist())
        return Prediction(self.boxes[rows], self.scores[rows], self.labels[rows], extras)


@dataclass(frozen=True, eq=False)
class Picture:
    image: Image.Image  # upright RGB
    path: Path | None = None


@dataclass(frozen=True, eq=False)
class Framed:
    """Images as a network takes them, and the way back to their own pixels."""

    batch: Batch
    sizes: np.ndarray  # [B, 2] each image's own width and height
    scales: np.ndarray  # [B, 2] the batch's pixels for one of the image's, across and down
    offsets: np.ndarray  # [B, 2] where the image's corner lies in the batch

    def restore(self, predictions: Sequence[Prediction]) -> list[Prediction]:
        """Move each image's detections to the CPU and into its own pixels, and clip them to it."""
        restored = []
        for found, *place in zip(predictions, self.sizes, self.scales, self.offsets, strict=True):
            size, scale, offset = (np.tile(pair, 2) for pair in place)
            boxes = torch.from_numpy(((found.boxes.cpu().numpy() - offset) / scale).clip(0, size))
            extras = found.extras and tuple(
                extra and extra.moved(scale[:2], offset[:2], size[:2]) for extra in found.extras
            )
            restored.append(Prediction(boxes, found.scores.cpu(), found.labels.cpu(), extras))
        return restored


class Teacher(nn.Module, ABC):
    """A model that has classes and predicts boxes, which is all that labelling and scoring need."""

    task: Task = "detect"  # of a single network; a model of several overrides `tasks`
    least_side = 0  # a merge does not scale its images below this, whatever size it is asked for
    is_reentrant = False  # whether several threads may be in `find` at once

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec
        self.history = History()

    @property
    def classes(self) -> tuple[str, ...]:
        return self.spec.classes

    @property
    def tasks(self) -> tuple[Task, ...]:
        """For each class, whether its detections have a mask, keypoints, an angle, or only a box."""
        return (self.task,) * len(self.classes)

    @property
    def unread(self) -> tuple[str, ...]:
        """What its file gives beside boxes and tgrd does not read, such as "masks"."""
        return ()

    @property
    def device(self) -> torch.device:
        return next((tensor.device for tensor in self.parameters()), torch.device("cpu"))

    @abstractmethod
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        """Return detections on the CPU, in each picture's pixels, found at `scale` times the input size."""

    def open_image(self, path: Path, size: tuple[int, int], scale: float = 1.0) -> Image.Image:
        """Read an image, whose upright size is `size`, for `find` at `scale`. It may come back scaled as
        `find` would scale it, so that whoever reads ahead does that work."""
        return open_rgb(path)

    def expect(self, paths: Sequence[Path]) -> None:
        """Take note of all the images that `find` will get. A teacher that knows only some can object."""

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        self.spec = self.spec.model_copy(update={"image_size": tuple(image_size)})

    def rename(self, mapping: Mapping[str, str]) -> None:
        """Give some classes other names. Each keeps its place, so names may come to repeat."""
        renamed = tuple(mapping.get(name, name) for name in self.classes)
        self.spec = self.spec.model_copy(update={"classes": renamed})

    def input_size(self, scale: float = 1.0) -> tuple[int, int]:
        shorter, longer = (max(1, round(scale * side)) for side in self.spec.image_size)
        return shorter, longer

    def grey_picture(self) -> Picture:
        """Return an empty image that fills the input."""
        shorter, longer = self.input_size()
        return Picture(Image.new("RGB", (longer, shorter), (114, 114, 114)))

    def flops(self) -> int:
        """Count the floating-point operations of `find` on one image at the model's own size."""
        with torch.no_grad(), FlopCounterMode(display=False) as counter:
            self.find([self.grey_picture()], 1.0)
        return counter.get_total_flops()

    def freeze(self) -> Self:
        return self.eval().requires_grad_(False)


class Detector(Teacher):
    """The backbone runs once, in `features`; everything else takes its result."""

    def frame(self, images: Sequence[Image.Image], image_size: tuple[int, int]) -> Framed:
        """Scale and pad images for prediction, as the family's own library does."""
        batch, sizes = batch_of(images, image_size), np.array([image.size for image in images])
        return Framed(batch, sizes, np.array(batch.sizes)[:, ::-1] / sizes, np.zeros_like(sizes))

    def open_image(self, path: Path, size: tuple[int, int], scale: float = 1.0) -> Image.Image:
        """Scale the image as training does. A family that overrides `frame` overrides this too."""
        fitted = fitted_size(size, self.input_size(scale))
        return open_rgb(path, at_least=fitted).resize(fitted, Image.Resampling.BILINEAR)

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        framed = self.frame([picture.image for picture in pictures], self.input_size(scale))
        batch = framed.batch.to(self.device)
        return framed.restore(self.predict(self.features(batch), batch, score_threshold, max_detections))

    @property
    @abstractmethod
    def channels(self) -> dict[int, int]:
        """Channels of the neck's output at each stride."""

    @abstractmethod
    def features(self, batch: Batch) -> Features:
        """Normalise the pixels in this detector's own way, and run backbone and neck."""

    @abstractmethod
    def loss(self, features: Features, batch: Batch) -> Loss:
        """Return the family's own loss. Every trained parameter gets a gradient, even with no box."""

    def propose(self, features: Features, batch: Batch) -> Any:
        """Return the regions that `class_logits` needs, without gradient. A dense head needs none."""
        return None

    @abstractmethod
    def class_logits(self, features: Features, batch: Batch, regions: Any = None) -> Logits:
        """Run the classification branch alone. Gradients reach `features`."""

    @abstractmethod
    def predict(
        self, features: Features, batch: Batch, score_threshold: float = 0.05, max_detections: int = 100
    ) -> list[Prediction]:
        """Return the final boxes, clipped to each image."""

    @abstractmethod
    def with_classes(self, classes: Sequence[str]) -> Detector:
        """Return a copy to train, which gives only boxes, and whose head has these classes.

        Known rows are kept by name, and the others are newly initialised.
        """

    @abstractmethod
    def load_backbone(self, source: Path | None) -> None:
        """Start from pretrained weights: those in a file, or with None the ImageNet weights of a hub."""

    def set_progress(self, fraction: float) -> None:
        """Take note, before each training step, of how much is done, for a loss with a schedule."""
