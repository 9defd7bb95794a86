"""Files that break their format's rules, but can mean only one thing."""

import io
import json
import struct
import zipfile
import zlib

import numpy as np
import pycocotools.mask
import pytest

from tests.readers.samples import (
    CAT,
    CAT_ROW,
    DOG,
    DOG_ROW,
    coco,
    lay_out,
    one_coco,
    picture,
    put,
    repairs_of,
    splits_of,
    voc,
)
from tgrd.common.errors import UserError
from tgrd.readers.archive import unpack
from tgrd.readers.coco.boxes import outline_box
from tgrd.readers.source import read_source

PLAIN = coco({"a.jpg": [CAT]})
(ENTRY,) = PLAIN["annotations"]


def without(entry, key):
    return {name: value for name, value in entry.items() if name != key}


@pytest.mark.parametrize(
    "changes",
    [
        {"annotations": {"1": ENTRY}},
        {"annotations": {"1": [without(ENTRY, "image_id")]}},
        {"annotations": ENTRY, "images": PLAIN["images"][0]},
        {"images": {"1": without(PLAIN["images"][0], "id")}},
        {"images": [{"id": 1, "filename": "a.jpg"}]},
        {"categories": {"1": "cat"}},
        {"categories": {"cat": 1, "id": 2}},
        {"categories": {"0": {"id": 1, "name": "cat"}}},
        {"annotations": [ENTRY | {"bbox": [[4, 2, 16, 8]]}]},
        {"annotations": [ENTRY | {"bbox": "[4, 2, 16, 8]"}]},
        {"annotations": [ENTRY | {"bbox": {"x": 4, "y": 2, "w": 16, "h": 8}}]},
        {"annotations": [ENTRY | {"bbox": {"x_min": 4, "x_max": 20, "y_min": 2, "y_max": 10}}]},
        {"annotations": [without(ENTRY, "bbox") | {"segmentation": [4, 2, 20, 3, 9, 10]}]},
        {
            "annotations": [
                ENTRY | {"bbox": [], "segmentation": {"size": [20, 40], "counts": [82, 1, 306, 1, 410]}}
            ]
        },
    ],
)
def test_coco_as_scripts_write_it(tmp_path, changes):
    assert splits_of(read_source(one_coco(tmp_path, PLAIN | changes))) == {"train": {"a.jpg": [CAT]}}


def test_a_masks_box_is_that_of_its_pixels():
    random = np.random.default_rng(0)
    for _ in range(100):
        mask = np.zeros(random.integers(1, 90, 2), np.uint8, order="F")
        for _ in range(random.integers(1, 4)):
            y, x = random.integers(0, mask.shape)
            mask[y : y + random.integers(1, 60), x : x + random.integers(1, 60)] = 1
        encoded, (ys, xs) = pycocotools.mask.encode(mask), mask.nonzero()
        box = outline_box({"segmentation": encoded | {"counts": encoded["counts"].decode()}})
        assert box == (xs.min(), ys.min(), xs.max() + 1, ys.max() + 1)


def read_voc(root, objects):
    labels = voc("a.jpg", [DOG]).replace("</annotation>", f"{objects}</annotation>")
    return read_source(lay_out(root, {"a.jpg": None, "a.xml": labels}))


NUMBERED = "<x1>4</x1><y1>2</y1><x2>20</x2><y2>3</y2><x3>9</x3><y3>10</y3>"
POINTS = "".join(f"<pt><x>{x}</x><y>{y}</y></pt>" for x, y in ((4, 2), (20, 3), (9, 10)))
BOX = "<bndbox><xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax></bndbox>".format


@pytest.mark.parametrize(
    ("inside", "boxes", "repair"),
    [
        (f"<name>cat</name><polygon>{NUMBERED}</polygon>", [CAT], "polygon read"),
        (
            f"<name>cat</name><bndbox/><polygon><username>me</username>{POINTS}</polygon>",
            [CAT],
            "polygon read",
        ),
        (f"<name>cat</name><bndbox>{NUMBERED}</bndbox>", [CAT], None),
        (f"<name>cat</name>{BOX(*CAT[1:])}<polygon>{NUMBERED}</polygon>", [CAT], None),
        (
            f"<name>cat</name>{BOX(30, 2, 38, 9)}<polygon>{NUMBERED}</polygon>",
            [("cat", 30, 2, 38, 9)],
            "elsewhere",
        ),
        (f"<name>cat</name>{BOX(*CAT[1:])}{BOX(*DOG[1:])}", [CAT, ("cat", *DOG[1:])], "several boxes"),
        ("", [], "empty"),
        (f"<name/><pose>Unspecified</pose>{BOX(0, 0, 0, 0)}", [], "empty"),
        (f"<name>cat</name><deleted>1</deleted><polygon>{POINTS}</polygon>", [], "deleted"),
    ],
)
def test_voc_objects_as_tools_write_them(tmp_path, inside, boxes, repair):
    source = read_voc(tmp_path, f"<object>{inside}</object>")
    assert splits_of(source) == {"train": {"a.jpg": [DOG, *boxes]}}
    assert [repair in kind for kind in repairs_of(source)] == ([True] if repair else [])


@pytest.mark.parametrize(
    "inside", ["<name>cat</name>", BOX(*CAT[1:]), "<name>cat</name><polygon><x1>4</x1></polygon>"]
)
def test_half_an_object_is_still_a_fault(tmp_path, inside):
    with pytest.raises(UserError, match=r"a\.xml, object 2"):
        read_voc(tmp_path, f"<object>{inside}</object>")


@pytest.mark.parametrize(
    ("listed", "classes"),
    [
        ("0: cat\n1: dog", ("cat", "dog")),
        ("0 cat\n1 dog", ("cat", "dog")),
        ("1 euro\n2 euro", ("1 euro", "2 euro")),
    ],
)
def test_a_list_of_names_may_be_numbered(tmp_path, listed, classes):
    files = {"a.jpg": None, "a.txt": CAT_ROW + DOG_ROW, "classes.txt": listed}
    source = read_source(lay_out(tmp_path, files))
    assert source.classes == classes
    renamed = {"list of classes read without the numbers of its lines": 1}
    assert repairs_of(source) == ({} if classes[0] in listed.split("\n") else renamed)


def pack(root, name, page, field=None, checked=None):
    """A zip as Windows writes it: the image's name is in a code page, and in UTF-8 only in `field`."""
    raw, packed = name.encode(page), io.BytesIO()
    entry = zipfile.ZipInfo("Q" * len(raw))
    if field:
        body = struct.pack("<BI", 1, zlib.crc32(checked or raw)) + field.encode()
        entry.extra = struct.pack("<HH", 0x7075, len(body)) + body
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(entry, picture(root / "a.jpg").read_bytes())
        archive.writestr("labels.json", json.dumps(coco({name: [CAT]})))
    return put(root / "data.zip", packed.getvalue().replace(entry.filename.encode(), raw))


@pytest.mark.parametrize("has_field", [True, False])
@pytest.mark.parametrize(
    ("name", "page"),
    [("кот.jpg", "cp866"), ("猫.jpg", "gbk"), ("表示.jpg", "cp932"), ("façade.jpg", "cp850")],
)
def test_a_zips_names_may_be_in_a_code_page(tmp_path, name, page, has_field):
    folder = unpack(pack(tmp_path, name, page, name if has_field else None), tmp_path / "out")
    assert splits_of(read_source(folder)) == {"train": {name: [CAT]}}


def test_the_unicode_name_counts_unless_it_is_stale_and_cannot_leave_the_folder(tmp_path):
    assert (unpack(pack(tmp_path, "___.jpg", "ascii", "кот.jpg"), tmp_path / "one") / "кот.jpg").exists()
    assert (
        unpack(pack(tmp_path, "new.jpg", "ascii", "кот.jpg", b"old"), tmp_path / "two") / "new.jpg"
    ).exists()
    with pytest.raises(UserError, match="would leave its folder"):
        unpack(pack(tmp_path, "new.jpg", "ascii", "../a.jpg"), tmp_path / "three")
