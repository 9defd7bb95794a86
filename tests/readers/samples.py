"""Small datasets written as labelling tools write them, without any of the package's own code."""

import json
import zlib
from xml.sax.saxutils import escape, quoteattr

import numpy as np
from PIL import Image

SIZE = (40, 20)
CAT = ("cat", 4, 2, 20, 10)  # a box is its class and corners in pixels
DOG = ("dog", 10, 5, 30, 15)
CAT_ROW = "0 0.3 0.3 0.4 0.4\n"
DOG_ROW = "1 0.5 0.5 0.5 0.5\n"


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict | list):
        content = json.dumps(content, ensure_ascii=False)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def picture(path, size=SIZE, orientation=None):
    """Noise that differs from file to file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(zlib.crc32("/".join(path.parts[-3:]).encode()))
    exif = Image.Exif()
    if orientation:
        exif[0x0112] = orientation
    Image.fromarray(generator.integers(0, 256, (size[1], size[0], 3), dtype=np.uint8)).save(path, exif=exif)
    return path


def coco(images, ids=None, size=SIZE):
    """`images` maps file names to boxes, `ids` class names to category ids."""
    ids = ids or {"cat": 1, "dog": 2}
    owned = [(image, box) for image, boxes in enumerate(images.values(), 1) for box in boxes]
    return {
        "images": [
            {"id": id, "file_name": name, "width": size[0], "height": size[1]}
            for id, name in enumerate(images, 1)
        ],
        "annotations": [
            {"id": id, "image_id": image, "category_id": ids[name], "bbox": [x1, y1, x2 - x1, y2 - y1]}
            for id, (image, (name, x1, y1, x2, y2)) in enumerate(owned, 1)
        ],
        "categories": [{"id": id, "name": name} for name, id in ids.items()],
    }


def voc(filename, boxes, size=SIZE, extra=""):
    objects = "".join(
        f"<object><name>{escape(name)}</name>{extra}<bndbox><xmin>{x1}</xmin><ymin>{y1}</ymin>"
        f"<xmax>{x2}</xmax><ymax>{y2}</ymax></bndbox></object>\n"
        for name, x1, y1, x2, y2 in boxes
    )
    return (
        f"<annotation>\n<filename>{escape(filename)}</filename>\n"
        f"<size><width>{size[0]}</width><height>{size[1]}</height></size>\n{objects}</annotation>\n"
    )


def lay_out(root, files):
    """Write `files`, a map from paths to contents, in which None stands for an image."""
    for name, content in files.items():
        picture(root / name) if content is None else put(root / name, content)
    return root


def one_coco(root, document):
    return lay_out(root, {"a.jpg": None, "labels.json": document})


def one_yolo(root, rows, settings="names: [cat, dog]"):
    return lay_out(
        root, {"images/a.jpg": None, "labels/a.txt": rows, "data.yaml": f"train: images\n{settings}\n"}
    )


def boxes_of(dataset):
    """File name to boxes, in the form that the writers above take."""
    return {
        dataset.path(image).name: [
            (dataset.classes[label], *np.round(box, 4).tolist())
            for label, box in zip(
                dataset.labels[dataset.span(image)], dataset.boxes[dataset.span(image)], strict=True
            )
        ]
        for image in range(len(dataset))
    }


def splits_of(source):
    return {split: boxes_of(dataset) for split, dataset in source.splits.items()}


def repairs_of(source):
    return {kind: repair.count for kind, repair in source.repairs.items()}


def labelme(filename, boxes, size=SIZE, shapes=()):
    rectangles = [
        {"label": name, "points": [[x1, y1], [x2, y2]], "group_id": None, "shape_type": "rectangle"}
        for name, x1, y1, x2, y2 in boxes
    ]
    return {
        "version": "5.4.1",
        "flags": {},
        "shapes": [*rectangles, *shapes],
        "imagePath": filename,
        "imageData": None,
        "imageHeight": size[1],
        "imageWidth": size[0],
    }


def cvat(images, names=("cat", "dog"), size=SIZE, subsets=None, extra=""):
    """`images` maps file names to boxes, or to the XML of their shapes."""

    def box(name, x1, y1, x2, y2):
        return f'<box label={quoteattr(name)} occluded="0" xtl="{x1}" ytl="{y1}" xbr="{x2}" ybr="{y2}"/>\n'

    labels = "".join(f"<label><name>{escape(name)}</name><type>any</type></label>" for name in names)
    body = "".join(
        f'<image id="{id}" name={quoteattr(name)} width="{size[0]}" height="{size[1]}"'
        + (f' subset="{subsets[id]}">\n' if subsets else ">\n")
        + "".join(shape if isinstance(shape, str) else box(*shape) for shape in shapes)
        + "</image>\n"
        for id, (name, shapes) in enumerate(images.items())
    )
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n<version>1.1</version>\n'
        f"<meta><task><labels>{labels}</labels></task></meta>\n{body}{extra}</annotations>\n"
    )


def ndjson(splits, names=("cat", "dog"), size=SIZE, **header):
    """`splits` maps each split to its images' boxes, or to their `annotations` as they are to be written."""
    width, height = size

    def row(name, x1, y1, x2, y2):
        across = [(x1 + x2) / 2 / width, (y1 + y2) / 2 / height]
        return [list(names).index(name), *across, (x2 - x1) / width, (y2 - y1) / height]

    lines = [
        {"type": "dataset", "task": "detect", "path": ".", "class_names": dict(enumerate(names))} | header
    ]
    lines += [
        {"type": "image", "file": name, "width": width, "height": height, "split": split}
        | {"annotations": boxes if isinstance(boxes, dict) else {"boxes": [row(*box) for box in boxes]}}
        for split, images in splits.items()
        for name, boxes in images.items()
    ]
    return "".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines)


def yolo_rows(boxes):
    return "".join({CAT: CAT_ROW, DOG: DOG_ROW}[box] for box in boxes)


FORMATS = ("coco", "yolo", "voc", "cvat", "labelme", "ndjson")


def labels_in(format, images):
    """The label files of one unsplit dataset, whose images belong in `images/`."""
    stems = {name: name.rpartition(".")[0] for name in images}
    if format == "yolo":
        rows = {f"labels/{stems[name]}.txt": yolo_rows(boxes) for name, boxes in images.items()}
        return rows | {"classes.txt": "cat\ndog\n"}
    if format in ("voc", "labelme"):
        write, ending = (voc, "xml") if format == "voc" else (labelme, "json")
        return {f"annotations/{stems[name]}.{ending}": write(name, boxes) for name, boxes in images.items()}
    return {
        "coco": {"annotations/instances_default.json": coco(images)},
        "cvat": {"annotations.xml": cvat(images)},
        "ndjson": {"set.ndjson": ndjson({None: images})},
    }[format]


def dataset_in(format, root, images, more=None):
    pictures = dict.fromkeys(f"images/{name}" for name in images)
    return lay_out(root, pictures | labels_in(format, images) | (more or {}))


def snapshot(root):
    """Every folder and every file's bytes."""
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}
