"""Folders that a tool wrote under a dataset's folder. They hold neither its labels nor its images."""

import re
from collections.abc import Collection
from pathlib import Path

_TASKS = {"detect", "segment", "pose", "obb", "classify", "predict-seg", "train-seg", "val-seg"}
_TOOLS = {"wandb", "mlruns", "lightning_logs", "work_dirs", "node_modules"}
_PREDICTIONS = re.compile(r"(predictions?|predicted|preds?|detection[-_]results)[-_]?\d*")
_PLOTS = {"train_batch0.jpg", "val_batch0_pred.jpg", "test_batch0_pred.jpg"}
_DRAWINGS = re.compile(r"(annotations?|labels?|segmentation\w*?)?[-_ ]?visuali[sz]ations?")


def is_run(folder: Path, names: Collection[str]) -> bool:
    """Tell by the names whether a folder is a training run, predictions, an environment or a project."""
    name, inside = folder.name.lower(), set(names)
    if name in _TOOLS or _PREDICTIONS.fullmatch(name) or "pyvenv.cfg" in inside:
        return True
    if name == "drawn":
        return folder.with_name("results.json").exists()
    if name == "runs":
        return bool(inside & _TASKS)
    if "dvc.yaml" in inside and (folder / "src/tgrd").is_dir():
        return True
    if "images" in inside:  # no run has one, and a dataset's folder may hold a copied plot
        return False
    if re.fullmatch(r"(predict|track)-?\d*", name) and inside & {"labels", "crops"}:
        return True
    trained = inside & {"args.yaml", "opt.yaml"} and inside & {"weights", "results.csv"}
    numbered = re.fullmatch(r"exp\d*", name) and "runs" in folder.parts[-3:]
    return bool(trained or numbered or inside & _PLOTS)


def is_drawings(folder: Path, names: Collection[str]) -> bool:
    """Copies of the images with their labels drawn on, as LabelMe's converters write."""
    return bool(_DRAWINGS.fullmatch(folder.name.lower())) or "label_viz.png" in names
