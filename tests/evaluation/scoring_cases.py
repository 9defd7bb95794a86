"""Random COCO ground truth and results, and the same boxes in this package's types."""

import contextlib
import io

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from tgrd.data.dataset import TRUE_LABEL, Dataset, offsets_of
from tgrd.data.detections import Detections

KEYS = ["AP", "AP50", "AP75", "APs", "APm", "APl", "AR1", "AR10", "AR100", "ARs", "ARm", "ARl"]


def random_case(seed, images=12, per_image=12, classes=3):
    """With crowds, tied scores, shuffled ids, every size range, and overlaps that lie on a threshold."""
    random = np.random.default_rng(seed)
    categories = [{"id": 3 * index, "name": f"class {index}"} for index in range(classes)]
    ids = random.permutation(3 * images)[:images].tolist()
    annotations, results = [], []
    for image in ids:
        count = random.integers(2, 13)
        boxes = np.hstack(
            [random.uniform(0, 300, (count, 2)), random.choice([8, 20, 32, 60, 96, 150], (count, 2))]
        )
        boxes, labels = boxes.round(1), 3 * random.integers(classes, size=count)
        for box, label in zip(boxes.tolist(), labels.tolist(), strict=True):
            area, crowd = box[2] * box[3] * random.choice([0.6, 1]).item(), int(random.random() < 0.1)
            place = {"id": len(annotations) + 1, "image_id": image, "category_id": label}
            annotations.append(place | {"bbox": box, "area": area, "iscrowd": crowd})
        near = random.integers(count, size=per_image)
        found = boxes[near]
        found[:, :2] += random.choice([0, 0, 2, 30], (per_image, 1)) * random.normal(size=(per_image, 2))
        found[:, 2] *= random.choice([1, 1, 0.75, 0.5], per_image)
        named = np.where(
            random.random(per_image) < 0.7, labels[near], 3 * random.integers(classes, size=per_image)
        )
        rows = zip(
            found.round(2).tolist(), named.tolist(), random.random(per_image).round(2).tolist(), strict=True
        )
        results += [{"image_id": image, "category_id": c, "bbox": box, "score": s} for box, c, s in rows]
    entries = [{"id": image, "file_name": f"{image}.jpg", "width": 640, "height": 480} for image in ids]
    return {"info": {}, "images": entries, "categories": categories, "annotations": annotations}, results


def reference(truth, results, **params):
    """pycocotools as its users call it. It adds keys to the entries that it is given."""
    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        coco.dataset = truth
        coco.createIndex()
        evaluation = COCOeval(coco, coco.loadRes(results), "bbox")
        vars(evaluation.params).update(params)
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return {key: 100 * value for key, value in zip(KEYS, evaluation.stats, strict=True) if value > -1}


def _columns(truth, rows):
    position = {image["id"]: index for index, image in enumerate(truth["images"])}
    boxes = np.array([row["bbox"] for row in rows], dtype=float).reshape(-1, 4)
    boxes[:, 2:] += boxes[:, :2]
    images = np.array([position[row["image_id"]] for row in rows], dtype=np.int64)
    return images, boxes, np.array([row["category_id"] // 3 for row in rows], dtype=np.int64)


def as_dataset(truth):
    rows, count = truth["annotations"], len(truth["images"])
    images, boxes, labels = _columns(truth, rows)
    return Dataset(
        classes=tuple(category["name"] for category in truth["categories"]),
        category_ids=tuple(category["id"] for category in truth["categories"]),
        files=np.array([image["file_name"].encode() for image in truth["images"]]),
        image_ids=np.array([str(image["id"]).encode() for image in truth["images"]]),
        sizes=np.tile(np.int32([640, 480]), (count, 1)),
        digests=np.zeros(count, np.uint64),
        labelled=np.ones((count, len(truth["categories"])), bool),
        offsets=offsets_of(np.bincount(images, minlength=count)),
        boxes=boxes,
        labels=labels.astype(np.int32),
        areas=np.array([row["area"] for row in rows], dtype=float),
        ignore=np.array([row["iscrowd"] for row in rows], dtype=bool),
        scores=np.full(len(rows), TRUE_LABEL, np.float32),
    )


def as_detections(truth, results):
    images, boxes, labels = _columns(truth, results)
    classes = tuple(category["name"] for category in truth["categories"])
    return Detections(classes, images, boxes, np.array([row["score"] for row in results], float), labels)
