"""Seeded: any valid dataset reads back in every format, and any damage gives our own error."""

import contextlib
import json
import random

import pytest

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    DOG_ROW,
    coco,
    cvat,
    labelme,
    lay_out,
    ndjson,
    picture,
    put,
    splits_of,
    voc,
)
from tgrd.common.errors import UserError
from tgrd.data.coco_writer import write_coco
from tgrd.data.images import open_rgb
from tgrd.readers.coco.annotations import read_annotations
from tgrd.readers.source import read_source

ROUNDS = 100
NAMES = ["cat", "no", "007", "1.10", "50% & <b>_x", "=1+1", "crème brûlée", "猫", "a: b", "#1", "it's", '"q"']
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1e300,
    10**400,
    float("nan"),
    "",
    "x",
    "\0",
    "\ud800",
    "a" * 300,
    [],
    [[1]],
    {},
]


def random_dataset(generator):
    names = generator.sample(NAMES, generator.randint(1, 6))
    size = generator.randint(9, 60), generator.randint(9, 60)

    def box():
        (x1, x2), (y1, y2) = (sorted(generator.sample(range(4 * side + 1), 2)) for side in size)
        return generator.choice(names), x1 / 4, y1 / 4, x2 / 4, y2 / 4

    def images():  # the splits reuse file names
        endings = generator.choices([".jpg", ".PNG", " é.v2.jpeg", ".bmp"], k=generator.randint(1, 4))
        return {
            f"{index}{ending}": [box() for _ in range(generator.randint(index == 0, 4))]
            for index, ending in enumerate(endings)
        }

    return names, size, {split: images() for split in ["train", "val", "test"][: generator.randint(1, 3)]}


def write(root, format, names, size, splits, generator):
    width, height = size
    for split, images in splits.items():
        ids = dict(zip(names, generator.sample(range(20), len(names)), strict=True))
        if format == "coco":
            put(root / f"annotations/instances_{split}.json", coco(images, ids, size))
        elif format == "cvat":
            put(root / f"annotations/{split}.xml", cvat(images, names, size))
        for file, boxes in images.items():
            stem = picture(root / "images" / split / file, size).stem
            if format == "voc":
                put(root / "xml" / split / f"{stem}.xml", voc(file, boxes, size))
            elif format == "labelme":
                put(root / "images" / split / f"{stem}.json", labelme(file, boxes, size))
            elif format == "yolo":
                rows = [
                    f"{names.index(name)} {(x1 + x2) / 2 / width} {(y1 + y2) / 2 / height} "
                    f"{(x2 - x1) / width} {(y2 - y1) / height}"
                    for name, x1, y1, x2, y2 in boxes
                ]
                put(root / "labels" / split / f"{stem}.txt", "\n".join(rows))
    if format == "ndjson":
        put(root / "set.ndjson", ndjson(splits, names, size))
    if format == "yolo":
        put(root / "data.yaml", {"names": names} | {split: f"images/{split}" for split in splits})


@pytest.mark.parametrize("format", ["coco", "yolo", "voc", "cvat", "labelme", "ndjson"])
def test_valid_datasets_read_back(tmp_path, format):
    for seed in range(25 if format in ("coco", "yolo", "voc") else 8):
        generator, root, written = random.Random(seed), tmp_path / f"{seed}", tmp_path / f"{seed}-written"
        names, size, splits = random_dataset(generator)
        write(root, format, names, size, splits, generator)
        source = read_source(root)
        assert (source.format, splits_of(source)) == (format, splits), seed
        for split, dataset in source.splits.items():
            write_coco(dataset, written / f"{split}.json", images=written)
        assert splits_of(read_source(written)) == splits, seed


def damage(data, generator):
    start = generator.randrange(len(data))
    end = start + generator.randint(0, 8)
    pieces = [
        b"",
        generator.randbytes(3),
        generator.choice(b"[]{}<>&*!:,-\n\t\"'\\/0e").to_bytes(),
        data[:end],
    ]
    return data[:start] if generator.random() < 0.15 else data[:start] + generator.choice(pieces) + data[end:]


YOLO = {
    "data.yaml": "path: .\ntrain: train.txt\nval: [images]\nnc: 2\nnames:\n  0: cat\n  1: 'dog'\n",
    "train.txt": "./images/a.jpg\n",
    "labels/a.txt": CAT_ROW + DOG_ROW,
}
VOC = {
    "a.xml": '<?xml version="1.0" encoding="latin-1"?>' + voc("a.jpg", [CAT, DOG]),
    "ImageSets/train.txt": "a\n",
}
COCO = {"x.json": coco({"a.jpg": [CAT, DOG]})}
OTHERS = [
    {"annotations.xml": cvat({"a.jpg": [CAT, '<polygon label="dog" points="1,2;3,4;5,1"/>']})},
    {"a.json": labelme("a.jpg", [CAT, DOG])},
    {"set.ndjson": ndjson({"train": {"a.jpg": [CAT, DOG]}})},
]


@pytest.mark.parametrize(
    ("files", "victim"), [(files, name) for files in (YOLO, VOC, COCO, *OTHERS) for name in files]
)
def test_damaged_labels_give_our_error(tmp_path, files, victim):
    clean = (lay_out(tmp_path, files | {"images/a.jpg": None}) / victim).read_bytes()
    generator, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        put(tmp_path / victim, damage(clean, generator))
        try:
            source = read_source(tmp_path)
        except UserError as error:
            assert str(tmp_path) in str(error)
            refused += 1
        else:
            for dataset in source.splits.values():
                assert (dataset.boxes[:, 2:] > dataset.boxes[:, :2]).all() and (dataset.boxes >= 0).all()
    assert refused > ROUNDS / 10


def places(value):
    """Every container and key in a JSON value."""
    for key in (
        list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    ):
        yield value, key
        yield from places(value[key])


def test_any_json_value_anywhere_gives_our_error(tmp_path):
    document = coco({"a.jpg": [CAT]}, {"cat": 1})
    document["annotations"][0] |= {"area": 1, "iscrowd": 0, "segmentation": [[1, 2]]}
    document["categories"][0]["supercategory"] = "none"
    picture(tmp_path / "a.jpg")
    refused = 0
    for container, key in list(places(document)):
        clean = container[key]
        for container[key] in ODD_VALUES:
            put(tmp_path / "x.json", json.dumps(document))
            with contextlib.suppress(UserError):
                read_annotations(tmp_path / "x.json")
            try:
                read_source(tmp_path).summary().encode()
            except UserError:
                refused += 1
        container[key] = clean
    assert refused > 100


@pytest.mark.parametrize("name", ["a.json", "set.ndjson"])
def test_any_value_in_labelme_or_ndjson_gives_our_error_or_is_skipped(tmp_path, name):
    lines = ndjson({"train": {"a.jpg": [CAT]}}, names=["cat"]).splitlines()
    documents = [labelme("a.jpg", [CAT])] if name == "a.json" else [json.loads(line) for line in lines]
    picture(tmp_path / "a.jpg")
    refused = 0
    for container, key in [place for document in documents for place in places(document)]:
        clean = container[key]
        for container[key] in ODD_VALUES:
            put(tmp_path / name, "\n".join(map(json.dumps, documents)))
            try:
                read_source(tmp_path, skip_bad=bool(refused % 2)).summary().encode()
            except UserError:
                refused += 1
        container[key] = clean
    assert refused > 50


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("ending", ["jpg", "png", "bmp", "webp", "tif"])
def test_an_image_that_passes_can_be_trained_on(tmp_path, ending):
    path = picture(tmp_path / f"a.{ending}", (12, 8), orientation=6)
    clean, generator, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(ROUNDS):
        put(path, damage(clean, generator))
        try:
            train = read_source(tmp_path).splits["train"]
        except UserError as error:
            assert path.name in str(error)
            refused += 1
        else:
            assert open_rgb(path).size == tuple(train.sizes[0])
    assert refused > ROUNDS / 10
