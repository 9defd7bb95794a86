"""Score one group of models: experts, carriers, controls or reciprocal."""

from typing import Any

import numpy as np

from tgrd.common.files import write_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import TRUE_LABEL, Dataset
from tgrd.data.detections import Detections
from tgrd.detectors import model_file
from tgrd.detectors.inference import detect
from tgrd.evaluation.scoring import score
from tgrd.runtime.processes import join_world

_SAMPLE_BOXES = 10


def run(params: Params, group: str, kind: str = "trajectory") -> None:
    """In a project of the kind `merge`, a carrier has only its first and its last state."""
    settings = params.evaluate
    truth = Dataset.load(paths.LABELS / f"{settings.split}.npz")
    reference = "labels" if (truth.scores == TRUE_LABEL).any() else "agreement"
    shown = np.unique(np.linspace(0, len(truth) - 1, settings.samples).astype(int)).tolist()
    models = {}
    with join_world(params.runtime) as world:
        for key in _model_keys(params, group, kind == "merge"):
            detector = model_file.read(paths.model(key))
            found = detect(
                detector,
                truth,
                world,
                settings.score_threshold,
                settings.max_detections,
                settings.batch_size,
                key,
            )
            if not world.is_first:
                continue
            metrics = score(truth.with_classes(detector.classes), found, settings.evaluator)
            if "AP" in metrics:
                note(f"{key}: {metrics['AP']:.1f} {'AP' if reference == 'labels' else 'agreement'}")
            models[key] = {
                "family": detector.spec.family,
                "classes": detector.classes,
                **detector.history.model_dump(),
                "parameters": sum(parameter.numel() for parameter in detector.parameters()),
                "metrics": _rounded(metrics),
                "samples": [_sample(found, image) for image in shown],
            }
        if world.is_first:
            content = {"split": settings.split, "reference": reference, "models": models}
            write_json(paths.EVALUATION / f"{group}.json", content, indent=None)


def _model_keys(params: Params, group: str, is_merge: bool) -> list[str]:
    """List the models by the parameters, since the folder may still hold those of earlier ones."""
    if group == "experts":
        return [f"experts/{name}" for name in params.experts]
    if group == "carriers":
        last = len(params.experts)
        steps = (0, last) if is_merge else range(last + 1)
        return [f"carriers/step{k}/{name}" for name in params.carriers for k in steps]
    inner = sorted(params.control.model_fields_set) if group == "controls" else list(params.experts)
    return [f"{group}/{carrier}/{name}" for carrier in params.carriers for name in inner]


def _rounded(metrics: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _rounded(value) if isinstance(value, dict) else round(value, 4)
        for name, value in metrics.items()
    }


def _sample(found: Detections, image: int) -> dict[str, Any]:
    best = np.flatnonzero(found.images == image)[:_SAMPLE_BOXES]
    return {
        "image": image,
        "boxes": found.boxes[best].round(1).tolist(),
        "scores": found.scores[best].round(3).tolist(),
        "labels": [found.classes[label] for label in found.labels[best]],
    }
