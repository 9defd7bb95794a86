"""An object detector of the transformers library, from a folder or from the hub."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.config.society import HUB_PREFIX
from tgrd.data.batch import PAD_MULTIPLE
from tgrd.detectors.base import Picture, Prediction, Spec
from tgrd.detectors.parts.pickles import refuse_impostor
from tgrd.detectors.teachers.foreign import Foreign, best_of, first_line, library

_HUB_NAME = re.compile(rf"{HUB_PREFIX}(\w[\w.-]*/\w[\w.-]*)(?:@([\w./-]+))?")
_FILES = ("config.json", "preprocessor_config.json", "model.safetensors", "pytorch_model.bin")
_LEAST_SHARE = 0.35  # of its own size. DETR has a quarter of the AP at 256 px that it has at 640, of 1333
_NO_CLASS = "N/A"
# Of COCO's 91 labels, those with no box in the dataset. As classes they would hide another model's "hat".
_UNANNOTATED = {
    12: "street sign",
    26: "hat",
    29: "shoe",
    30: "eye glasses",
    45: "plate",
    66: "mirror",
    68: "window",
    69: "desk",
    71: "door",
    83: "blender",
}
# Settings that can name code on the hub, or where the model came from.
_LEFT_OUT = re.compile(r"auto_map|custom_pipelines|_name_or_path|.*_implementation(_internal)?")
_CURE = "Give its predictions as a COCO results file."


class HuggingFace(Foreign):
    """Only the library's own classes are built. Its image processor prepares images and decodes boxes."""

    least_side = 512  # these were trained on large images only

    def __init__(self, spec: Spec, network: Any = None) -> None:
        super().__init__(spec)
        inner: Any = spec.inner
        with _transformers("The Hugging Face model in this file") as transformers:
            if network is None:
                network = transformers.AutoModelForObjectDetection.from_config(
                    _config(transformers, inner["config"], "This model"),
                    trust_remote_code=False,
                    dtype=torch.float32,
                )
            kind = getattr(transformers, inner["processor"]["image_processor_type"])
            if not issubclass(kind, transformers.BaseImageProcessor):
                raise TypeError(f"{kind.__name__} is not an image processor")
            self.network, self.processor = network, kind.from_dict(dict(inner["processor"]))
            self.own_size = _size_of(inner["processor"])
        self.rows = _class_rows(network.config)

    @staticmethod
    def recognises(path: Path, start: bytes) -> bool:
        if start:
            is_ours = b'"tgrd"' in start
            return path.name in _FILES and not is_ours and path.with_name(_FILES[1]).is_file()
        return path.as_posix().startswith(HUB_PREFIX) or (path / _FILES[0]).is_file()

    @staticmethod
    def read(path: Path, names: Sequence[str] | None) -> HuggingFace:
        source, revision = _location(path)
        with _transformers(path) as transformers:
            settings, _ = transformers.PreTrainedConfig.get_config_dict(source, revision=revision)
            options = {"revision": revision, "trust_remote_code": False}
            network, report = transformers.AutoModelForObjectDetection.from_pretrained(
                source,
                config=_config(transformers, settings, path),
                dtype=torch.float32,
                use_kernels=False,  # they are code from the hub
                weights_only=True,
                output_loading_info=True,
                **options,
            )
            processor = transformers.AutoImageProcessor.from_pretrained(source, **options)
            config, preparing = network.config.to_json_string(use_diff=False), processor.to_json_string()
        if missing := sorted(report["missing_keys"]):
            raise UserError(
                f"{path} lacks {len(missing)} of the detector's weights, such as {missing[0]}. "
                "Give a model that was trained for object detection."
            )
        inner = {"config": _plain(json.loads(config)), "processor": _plain(json.loads(preparing))}
        classes = tuple(str(network.config.id2label[row]) for row in _class_rows(network.config))
        image_size = _bounds(_size_of(inner["processor"]))
        return HuggingFace(Spec(family="hf", classes=classes, image_size=image_size, inner=inner), network)

    @property
    def _is_resizable(self) -> bool:
        stored = (getattr(self.network.config, key, None) for key in ("anchor_image_size", "eval_size"))
        return bool(self.own_size and self.processor.do_resize and not any(stored))

    def set_image_size(self, image_size: tuple[int, int]) -> None:
        if self._is_resizable:
            super().set_image_size(image_size)
            if max(image_size) < _LEAST_SHARE * (own := max(_bounds(self.own_size))):
                note(
                    f"warning: the Hugging Face model was made for up to {own} px, and at {max(image_size)} "
                    "px its boxes may be far worse. Use a larger image size if they are."
                )
        elif tuple(image_size) != self.spec.image_size:
            note("note: the Hugging Face model's settings fix its input size, so it keeps that size.")

    @torch.no_grad()
    def find(
        self,
        pictures: Sequence[Picture],
        score_threshold: float = 0.05,
        max_detections: int = 100,
        scale: float = 1.0,
    ) -> list[Prediction]:
        """Predict one picture at a time, since the padding of a batch would change the boxes."""
        rows, predictions = torch.tensor(self.rows), []
        for picture in pictures:
            try:
                inputs = self.inputs_for(picture.image, scale)
                outputs = self.network(**inputs.to(self.device))
            except (RuntimeError, ValueError) as error:
                raise UserError(
                    f"The Hugging Face model fails on {picture.path or 'an image'} at size "
                    f"{max(self.input_size(scale))} ({first_line(error)}). Use a size nearer to its own, "
                    f"{max(_bounds(self.own_size))}."
                ) from None
            (found,) = self.processor.post_process_object_detection(
                outputs, threshold=score_threshold, target_sizes=[picture.image.size[::-1]]
            )
            kept, labels = (found["labels"].cpu()[:, None] == rows).nonzero().T
            boxes = found["boxes"].cpu()[kept] * self._padding_gains(inputs)
            named = Prediction(boxes, found["scores"].cpu()[kept], labels)
            predictions.append(best_of(named, picture, score_threshold, max_detections))
        return predictions

    def inputs_for(self, image: Image.Image, scale: float = 1.0) -> Any:
        """Return the network's inputs for one image, as its processor makes them."""
        return self.processor(images=image, return_tensors="pt", **self.sizing(self.input_size(scale)))

    @property
    def learned_with_padding(self) -> bool:
        """Whether the processor made the training's targets, and so counted its padding in."""
        return getattr(self.processor, "do_convert_annotations", None) is not False

    def _padding_gains(self, inputs: Any) -> torch.Tensor:
        """Return the factors on a box's corners, for a processor that pads every image to `pad_size`.

        In training it gives boxes as fractions of the padded image, but it decodes them as fractions of the
        image alone. Without `pad_size` one image has no padding, and the gains are 1.
        """
        if "pixel_mask" not in inputs or not self.learned_with_padding:
            return torch.ones(4)
        (is_image,) = inputs["pixel_mask"].cpu().bool()
        across, down = (len(line) / line.sum().item() for line in (is_image.any(0), is_image.any(1)))
        return torch.tensor([across, down, across, down])

    def sizing(self, image_size: tuple[int, int]) -> dict[str, dict[str, int]]:
        """Return what to tell the processor for another size than its own.

        A model that stretches still does.
        """
        own = _bounds(self.own_size)
        if image_size == own or not self._is_resizable:
            return {}
        if self.own_size.get("shortest_edge"):
            size = {"shortest_edge": min(image_size), "longest_edge": max(image_size)}
        else:
            backbone = getattr(self.network.config, "backbone_config", None)
            windows = getattr(backbone, "num_windows", None)
            multiple = windows * getattr(backbone, "patch_size", 1) if windows else PAD_MULTIPLE
            steps = {key: side * max(image_size) / max(own) / multiple for key, side in self.own_size.items()}
            size = {key: math.ceil(count) * multiple for key, count in steps.items()}
        if getattr(self.processor, "pad_size", None):
            return {"size": size, "pad_size": dict.fromkeys(("height", "width"), max(size.values()))}
        return {"size": size}


def _size_of(processor: dict[str, Any]) -> dict[str, int]:
    return {key: side for key, side in (processor.get("size") or {}).items() if side}


def _bounds(size: dict[str, int]) -> tuple[int, int]:
    """Return the shorter and longer side of a processor's `size`, whatever it calls them."""
    sides = list(size.values()) or [800, 1333]
    return min(sides), max(sides)


def _class_rows(config: Any) -> list[int]:
    names = config.id2label
    is_coco = len(names) == 91 and all(names.get(row) == name for row, name in _UNANNOTATED.items())
    blanks = _UNANNOTATED if is_coco else {}
    return [row for row, name in sorted(names.items()) if name != _NO_CLASS and row not in blanks]


def _location(path: Path) -> tuple[str, str | None]:
    """Return a folder or a name on the hub, and the revision."""
    if path.is_file():
        raise UserError(f"{path} is one file of a Hugging Face model. Give its folder, {path.parent}.")
    if path.is_dir():
        for file in filter(Path.is_file, (path / name for name in _FILES)):
            refuse_impostor(file)
        return str(path), None
    if not (named := _HUB_NAME.fullmatch(path.as_posix())):
        raise UserError(f"{path} is not a name on the hub. Write hf:OWNER/NAME or hf:OWNER/NAME@REVISION.")
    if Path(named[1]).exists():
        raise UserError(
            f"The folder {named[1]} would be read in place of {path}. Give that folder, or work in another."
        )
    return named[1], named[2]


def _config(transformers: Any, settings: dict[str, Any], name: object) -> Any:
    kind, detectors = settings.get("model_type"), transformers.MODEL_FOR_OBJECT_DETECTION_MAPPING
    is_known = kind in transformers.CONFIG_MAPPING and transformers.CONFIG_MAPPING[kind] in detectors
    if "auto_map" in settings and not is_known:
        raise UserError(f"{name} needs code of its own, and tgrd runs no code from a model. {_CURE}")
    if not is_known or str(kind).startswith("pp_"):  # Paddle's find the outlines of text
        raise UserError(
            f"{name} has the model type {kind!r}, which is no object detector of transformers "
            f"{transformers.__version__}. Give one such as DETR, RT-DETR or D-FINE."
        )
    if settings.get("quantization_config"):
        raise UserError(f"{name} is quantised. Give the model that it was made from.")
    return transformers.CONFIG_MAPPING[kind].from_dict(_plain(settings))


def _plain(settings: Any) -> Any:
    if not isinstance(settings, dict):
        return settings
    return {key: _plain(value) for key, value in settings.items() if not _LEFT_OUT.fullmatch(key)}


@contextmanager
def _transformers(name: object) -> Iterator[Any]:
    """Give the library for the length of the block, kept quiet, with its errors as one message."""
    transformers = library("transformers", "A Hugging Face model", '"transformers>=5.27,<6"')
    logging = transformers.logging
    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except UserError:
        raise
    except Exception as error:  # the hub, the parsers and each model's checks have their own classes
        is_remote = str(name).startswith(HUB_PREFIX)
        cure = "Check the name and the network." if is_remote else "Save the model and its processor again."
        raise UserError(f"{name} cannot be read ({first_line(error)}). {cure}") from None
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()
