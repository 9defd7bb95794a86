"""Standard COCO box metrics, overall and per class, from one matching."""

import contextlib
import io
from typing import Any, Literal, NamedTuple

import numpy as np

from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections

Evaluator = Literal["hotcoco", "pycocotools"]
# Columns under COCO's keys, a row for each box. Ids start at 1, whatever the user's are: pycocotools never
# matches id 0.
_Boxes = dict[str, np.ndarray]


class Matches(NamedTuple):
    """One class's D detections, best first, as COCO matches them to its objects at T thresholds of IoU."""

    images: np.ndarray  # [D] the dataset's index of each detection's image
    hits: np.ndarray  # [T, D] whether it found an object
    ignored: np.ndarray  # [T, D] whether it lies on a crowd, and so counts neither way
    objects: np.ndarray  # [N] how many objects each image has


def score(truth: Dataset, detections: Detections, evaluator: Evaluator = "hotcoco") -> dict[str, Any]:
    """COCO's twelve box figures over all of `truth`'s classes, and `per_class` AP, in points.

    Classes are matched by name, and each is scored only on the images that are labelled for it.
    An undefined figure is left out, as is a class with no object. The AP of any subset of the classes
    is the mean of its `per_class` entries.
    """
    image_ids = _image_ids(truth)
    objects, found = _objects(truth, image_ids), _found(truth, detections, image_ids)
    if objects["iscrowd"].all():
        return {"per_class": {}}
    prepare = {"hotcoco": _match_with_hotcoco, "pycocotools": _match_with_pycocotools}[evaluator]
    with contextlib.redirect_stdout(io.StringIO()):
        matching = prepare(_tables(truth), objects, found)
        matching.evaluate()
        matching.accumulate()
    curves = matching.eval
    return _summarise(np.asarray(curves["precision"]), np.asarray(curves["recall"]), truth.classes)


def match(truth: Dataset, detections: Detections) -> dict[str, Matches]:
    """Return the matching behind `score`, for each class that has an object."""
    image_ids = _image_ids(truth)
    objects, found = _objects(truth, image_ids), _found(truth, detections, image_ids)
    if objects["iscrowd"].all():
        return {}
    with contextlib.redirect_stdout(io.StringIO()):
        matching = _match_with_hotcoco(_tables(truth), objects, found)
        matching.params.catIds = np.unique(objects["category_id"][objects["iscrowd"] == 0]).tolist()
        matching.params.areaRng, matching.params.areaRngLbl = matching.params.areaRng[:1], ["all"]
        matching.evaluate()
    by_class: dict[str, list[dict]] = {}
    for entry in sorted(filter(None, matching.evalImgs), key=lambda entry: entry["image_id"]):
        by_class.setdefault(truth.classes[entry["category_id"] - 1], []).append(entry)
    return {name: _gathered(entries, np.argsort(image_ids)) for name, entries in by_class.items()}


def _gathered(entries: list[dict], indices: np.ndarray) -> Matches:
    """Join one class's entries, one for each image. `indices[id - 1]` is an image's index in the dataset."""
    images = indices[[entry["image_id"] - 1 for entry in entries]]
    objects = np.zeros(len(indices), np.int64)
    objects[images] = [len(entry["gtIgnore"]) - sum(entry["gtIgnore"]) for entry in entries]
    order = np.argsort(-np.concatenate([entry["dtScores"] for entry in entries]), kind="stable")
    matched, ignored = (
        np.hstack([np.array(entry[key], bool) for entry in entries])[:, order]
        for key in ("dtMatches", "dtIgnore")
    )
    owners = np.repeat(images, [len(entry["dtScores"]) for entry in entries])
    return Matches(owners[order], matched & ~ignored, ignored, objects)


def _tables(truth: Dataset) -> dict[str, list[dict]]:
    """Return COCO's lists of images and of categories."""
    images = [{"id": index + 1} for index in range(len(truth))]
    categories = [{"id": index + 1, "name": str(index)} for index in range(len(truth.classes))]
    return {"images": images, "categories": categories}


def _image_ids(truth: Dataset) -> np.ndarray:
    """Return [N] ids from 1, in the order of the user's own: COCO breaks ties of score by image id."""
    own = [truth.image_id(image) for image in range(len(truth))]
    order = sorted(range(len(own)), key=lambda image: (isinstance(own[image], str), own[image]))
    return np.argsort(order) + 1


def _columns(image_ids: np.ndarray, labels: np.ndarray, boxes: np.ndarray) -> _Boxes:
    # Rounding gives back a file's own width from (x + width) - x, so overlaps on a threshold stay on it.
    corners = boxes.reshape(-1, 4).astype(np.float64)
    bbox = np.hstack([corners[:, :2], np.round(corners[:, 2:] - corners[:, :2], 9)])
    return {"image_id": image_ids, "category_id": labels + 1, "bbox": bbox}


def _objects(truth: Dataset, image_ids: np.ndarray) -> _Boxes:
    kept = truth.keep_boxes(truth.labelled[truth.owners(), truth.labels])
    columns = _columns(image_ids[kept.owners()], kept.labels, kept.boxes)
    return columns | {"area": kept.areas.astype(np.float64), "iscrowd": kept.ignore.astype(np.int64)}


def _found(truth: Dataset, detections: Detections, image_ids: np.ndarray) -> _Boxes:
    position = {name: index for index, name in enumerate(truth.classes)}
    labels = np.array([position.get(name, -1) for name in detections.classes], np.int64)[detections.labels]
    keep = labels >= 0
    keep[keep] = truth.labelled[detections.images[keep], labels[keep]]
    columns = _columns(image_ids[detections.images[keep]], labels[keep], detections.boxes[keep])
    return columns | {"area": columns["bbox"][:, 2:].prod(axis=1), "score": detections.scores[keep]}


def _match_with_hotcoco(tables: dict[str, list[dict]], objects: _Boxes, found: _Boxes) -> Any:
    from hotcoco import COCO, COCOeval

    truth = COCO.from_arrays(
        tables["images"],
        tables["categories"],
        objects["image_id"],
        objects["category_id"],
        objects["bbox"],
        area=objects["area"],
        iscrowd=objects["iscrowd"],
    )
    rows = np.column_stack([found["image_id"], found["bbox"], found["score"], found["category_id"]])
    return COCOeval(truth, truth.load_res(rows), "bbox")


def _match_with_pycocotools(tables: dict[str, list[dict]], objects: _Boxes, found: _Boxes) -> Any:
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    def index(boxes: _Boxes) -> COCO:  # not loadRes, which fails on an empty list
        columns = {"id": np.arange(1, len(boxes["bbox"]) + 1)} | boxes
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        annotations = [dict(zip(columns, row, strict=True)) for row in rows]
        coco = COCO()
        coco.dataset = {**tables, "annotations": annotations}
        coco.createIndex()
        return coco

    return COCOeval(index(objects), index(found), "bbox")


def _summarise(precision: np.ndarray, recall: np.ndarray, classes: tuple[str, ...]) -> dict[str, Any]:
    """Precision is [IoU, recall, class, size, limit], recall [IoU, class, size, limit]; -1 is undefined."""
    precision = precision[..., -1]  # at 100 detections
    sizes = list(enumerate("sml", start=1))
    figures = {
        "AP": precision[..., 0],
        "AP50": precision[0, ..., 0],
        "AP75": precision[5, ..., 0],
        **{f"AP{letter}": precision[..., size] for size, letter in sizes},
        **{f"AR{count}": recall[..., 0, limit] for limit, count in enumerate((1, 10, 100))},
        **{f"AR{letter}": recall[..., size, -1] for size, letter in sizes},
    }
    per_class = {name: precision[:, :, index, 0] for index, name in enumerate(classes)}
    return {**_defined_means(figures), "per_class": _defined_means(per_class)}


def _defined_means(arrays: dict[str, np.ndarray]) -> dict[str, float]:
    defined = {name: values[values > -1] for name, values in arrays.items()}
    return {name: 100 * float(values.mean()) for name, values in defined.items() if values.size}
