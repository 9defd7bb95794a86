"""The interface that every detector family implements, and all that the method sees of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from tgrd.config.architecture import Architecture, Family
from tgrd.config.section import Section
from tgrd.data.batch import Batch

Features = dict[int, Tensor]  # stride -> [B, C, h, w], in rising stride


class Spec(Section):
    """All that is needed to rebuild a detector. Stored in its model file."""

    family: Family
    classes: tuple[str, ...]
    architecture: Architecture
    image_size: tuple[int, int]  # an image is scaled to fit this shorter and longer side
    dropped: int = 0  # Faster R-CNN: rows of classes that were taken out, which count as background
    yolo: dict[str, Any] | None = None  # a YOLO's layer table and widths; None: the stock `backbone`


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
    """One image's boxes in the batch's pixels, best first."""

    boxes: Tensor  # [D, 4] fp32 x1, y1, x2, y2
    scores: Tensor  # [D] fp32
    labels: Tensor  # [D] int64 index into the detector's classes


class Detector(nn.Module, ABC):
    """The backbone runs once, in `features`; everything else takes its result."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec
        self.history = History()

    @property
    def classes(self) -> tuple[str, ...]:
        return self.spec.classes

    @property
    @abstractmethod
    def channels(self) -> dict[int, int]:
        """Channels of the neck's output at each stride."""

    @abstractmethod
    def features(self, batch: Batch) -> Features:
        """Normalise the pixels in this detector's own way, and run backbone and neck."""

    @abstractmethod
    def loss(self, features: Features, batch: Batch) -> Loss:
        """The family's own detection loss. Every trained parameter gets a gradient, even with no box."""

    def propose(self, features: Features, batch: Batch) -> Any:
        """The regions that `class_logits` needs, without gradient. A dense head needs none."""
        return None

    @abstractmethod
    def class_logits(self, features: Features, batch: Batch, regions: Any = None) -> Logits:
        """Run the classification branch alone. Gradients reach `features`."""

    @abstractmethod
    def predict(
        self, features: Features, batch: Batch, score_threshold: float = 0.05, max_detections: int = 100
    ) -> list[Prediction]:
        """Final boxes, clipped to each image."""

    @abstractmethod
    def with_classes(self, classes: Sequence[str]) -> Detector:
        """A copy whose head has these classes: known rows are kept by name, others newly initialised."""

    @abstractmethod
    def load_backbone(self, source: Path | None) -> None:
        """Start from pretrained weights: those in a file, or with None the ImageNet weights of a hub."""

    def set_progress(self, fraction: float) -> None:
        """Told before each training step how much of the training is done, for a loss with a schedule."""

    def freeze(self) -> Detector:
        return self.eval().requires_grad_(False)
