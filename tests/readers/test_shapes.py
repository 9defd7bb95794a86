"""Turned boxes and other shapes, in each format that has them."""

import json

import numpy as np
import pytest
from PIL import Image, ImageDraw

from tests.readers.samples import (
    CAT,
    DOG,
    boxes_of,
    coco,
    cvat,
    labelme,
    lay_out,
    ndjson,
    picture,
    put,
    repairs_of,
    splits_of,
    voc,
)
from tgrd.common.errors import UserError
from tgrd.data.images import open_rgb
from tgrd.readers.source import read_source

FLAT = ("cat", 12, 8, 28, 12)


def read(root, labels):
    source = read_source(lay_out(root, {"a.jpg": None} | labels))
    return boxes_of(source.splits["train"])["a.jpg"], source


def turned_in(format, degrees, points):
    if format == "coco":
        document = coco({"a.jpg": [FLAT]})
        document["annotations"][0] |= {"segmentation": [], "attributes": {"rotation": degrees}}
        return {"x.json": document}
    attribute = (
        f"<attributes><attribute><name>rotation</name><value>{degrees}</value></attribute></attributes>"
    )
    rolled = (
        f"<robndbox><cx>20</cx><cy>10</cy><w>16</w><h>4</h><angle>{np.radians(degrees)}</angle></robndbox>"
    )
    box = f'<box label="cat" xtl="12" ytl="8" xbr="28" ybr="12" rotation="{degrees}"/>'
    shape = {"label": "cat", "shape_type": "rotation", "points": points.tolist()}
    obb = {"obb": [[0, *(points / (40, 20)).ravel().tolist()]]}
    return {
        "voc": {"a.xml": voc("a.jpg", [FLAT], extra=attribute)},
        "rolabelimg": {"a.xml": f"<annotation><object><name>cat</name>{rolled}</object></annotation>"},
        "cvat": {"annotations.xml": cvat({"a.jpg": [box]})},
        "labelme": {"a.json": labelme("a.jpg", [], shapes=[shape])},
        "ndjson": {"d.ndjson": ndjson({"train": {"a.jpg": obb}}, task="obb")},
    }[format]


@pytest.mark.parametrize("format", ["coco", "voc", "rolabelimg", "cvat", "labelme", "ndjson"])
@pytest.mark.parametrize("degrees", [90.0, 330.0])
def test_a_turned_box_is_read_as_the_box_around_its_corners(tmp_path, format, degrees):
    corners = 20 + 10j + np.array([-8 - 2j, 8 - 2j, 8 + 2j, -8 + 2j]) * np.exp(1j * np.radians(degrees))
    points = np.column_stack([corners.real, corners.imag])
    (box,), source = read(tmp_path, turned_in(format, degrees, points))
    assert box[1:] == pytest.approx([*points.min(0), *points.max(0)], abs=1e-3)
    assert repairs_of(source)["turned box read as its enclosing box"] == 1


@pytest.mark.parametrize(
    "more",
    [
        {"attributes": {"rotation": 0.0}},
        {"attributes": {"rotation": "left"}},
        {"attributes": {"rotation": 90}, "segmentation": [[12, 8, 28, 9, 20, 12]]},
    ],
)
def test_a_coco_box_that_is_not_turned_stays(tmp_path, more):
    document = coco({"a.jpg": [FLAT]})
    document["annotations"][0] |= more
    boxes, source = read(tmp_path, {"x.json": document})
    assert (boxes, source.repairs) == ([FLAT], {})


def test_labelme_shapes(tmp_path):
    shapes = [
        {"label": "cat", "shape_type": "rectangle", "points": [[20, 10], [4, 2]]},
        {"label": "dog", "shape_type": "polygon", "points": [[10, 5], [12, 5], [11, 9]], "group_id": 0},
        {"label": "dog", "points": [[25, 15], [30, 6], [28, 7]], "group_id": 0},
        {"label": "ball", "shape_type": "circle", "points": [[10, 10], [13, 14]]},
        {"label": "nose", "shape_type": "point", "points": [[1, 1]]},
    ]
    boxes, source = read(tmp_path, {"a.json": labelme("..\\old\\a.jpg", [], shapes=shapes)})
    assert (boxes, source.classes) == ([CAT, DOG, ("ball", 5, 5, 15, 15)], ("ball", "cat", "dog"))
    assert repairs_of(source) == {
        "polygon read as its box": 2,
        "parts of one group joined": 1,
        "circle read as its box": 1,
        "point skipped, as it has no box": 1,
    }


def test_labelmes_ignore_is_a_region_of_every_class(tmp_path):
    _, source = read(tmp_path, {"a.json": labelme("a.jpg", [CAT, DOG, ("__ignore__", 0, 0, 3, 3)])})
    train = source.splits["train"]
    assert (source.classes, train.labels[train.ignore].tolist()) == (("cat", "dog"), [0, 1])


def test_labelme_files_that_only_embed_their_images(tmp_path):
    put(tmp_path / "a.json", labelme("a.jpg", [CAT]) | {"imageData": "/9j/4AAQ"})
    with pytest.raises(UserError, match="`imageData` is not read"):
        read_source(tmp_path)


def test_cvat_shapes(tmp_path):
    shapes = [
        '<polygon label="cat" points="4.00,2.00;20.00,3.00;9.00,10.00"/>',
        '<mask label="dog" rle="0, 200" left="10" top="5" width="20" height="10"/>',
        '<box label="dog" xtl="1" ytl="1" xbr="2" ybr="2"><attribute name="difficult">true</attribute></box>',
        '<tag label="indoors"/><polyline label="wire" points="1,1;2,2"/>',
    ]
    boxes, source = read(tmp_path, {"annotations.xml": cvat({"a.jpg": shapes}, names=["dog", "emu", "cat"])})
    assert (boxes, source.classes) == ([CAT, DOG, ("dog", 1, 1, 2, 2)], ("dog", "emu", "cat"))
    assert source.splits["train"].ignore.tolist() == [False, False, True]
    assert sum(repairs_of(source).values()) == 4


def test_a_turned_ellipse_has_the_box_of_its_drawing(tmp_path):
    drawing = Image.new("L", (800, 400))
    ImageDraw.Draw(drawing).ellipse((200, 140, 600, 260), fill=255)
    ellipse = '<ellipse label="cat" cx="20" cy="10" rx="10" ry="3" rotation="40"/>'
    (box,), _ = read(tmp_path, {"annotations.xml": cvat({"a.jpg": [ellipse]})})
    assert box[1:] == pytest.approx(np.array(drawing.rotate(-40).getbbox()) / 20, abs=0.1)


def test_cvat_tracks_give_a_box_to_each_frame_that_they_are_in(tmp_path):
    frames = "".join(
        f'<box frame="{frame}" outside="{outside}" keyframe="1" xtl="4" ytl="2" xbr="20" ybr="10"/>'
        for frame, outside in ((1, 0), (2, 1))
    )
    labels = {"annotations.xml": cvat({}, extra=f'<track id="0" label="cat">{frames}</track>')}
    with pytest.raises(UserError, match="CVAT for images"):
        read_source(lay_out(tmp_path, labels))
    names = [f"frame_00000{frame}.PNG" for frame in range(3)]
    source = read_source(lay_out(tmp_path / "images", dict.fromkeys(names)).parent)
    assert splits_of(source) == {"train": dict(zip(names, [[], [CAT], []], strict=True))}


@pytest.mark.parametrize(
    ("task", "annotations"),
    [
        ("segment", {"segments": [[0, 0.1, 0.1, 0.5, 0.2, 0.3, 0.5]]}),
        ("pose", {"pose": [[0, 0.3, 0.3, 0.4, 0.4, 0.9, 0.9, 2, 0.8, 0.8, 1]]}),
    ],
)
def test_ndjson_rows_are_what_their_key_says(tmp_path, task, annotations):
    assert read(tmp_path, {"d.ndjson": ndjson({"train": {"a.jpg": annotations}}, task=task)})[0] == [CAT]


@pytest.mark.parametrize(
    ("annotations", "header", "message"),
    [
        ({"boxes": [[0, 0.3, 0.3, 0.4, 0.4, 0.9]]}, {}, "line 2: a row of boxes has 6 values"),
        ({"obb": [[0, 0.3, 0.3, 0.4, 0.4, 0.9]]}, {}, "line 2: a row of obb has 6 values"),
        ({"boxes": [[0, 12, 6, 16, 8]]}, {}, "line 2: 16 is not a fraction"),
        ({"boxes": [[2, 0.3, 0.3, 0.4, 0.4]]}, {}, "line 2: no class has the index 2"),
        ({"cubes": [[0]]}, {}, "line 2: annotations of the kind 'cubes'"),
        ({"classification": [0]}, {"task": "classify"}, "line 1: the task 'classify' has no boxes"),
    ],
)
def test_a_bad_ndjson_line_is_named(tmp_path, annotations, header, message):
    with pytest.raises(UserError, match=rf"d\.ndjson, {message}"):
        read(tmp_path, {"d.ndjson": ndjson({"train": {"a.jpg": annotations}}, **header)})


def test_ndjson_images_are_not_downloaded(tmp_path):
    header, line = map(json.loads, ndjson({"train": {"a.jpg": [CAT]}}).splitlines())
    put(tmp_path / "d.ndjson", f"{json.dumps(header)}\n{json.dumps(line | {'url': 'file:a.jpg'})}")
    with pytest.raises(UserError, match=r"(?s)none of its 1 images was found.*nothing is downloaded"):
        read_source(tmp_path)


def test_ndjson_fractions_hold_for_a_resized_image_and_turn_with_a_turned_one(tmp_path):
    put(tmp_path / "d.ndjson", ndjson({"train": {"a.png": [CAT]}}))
    picture(tmp_path / "a.png", (80, 40))
    assert boxes_of(read_source(tmp_path).splits["train"]) == {"a.png": [("cat", 8, 4, 40, 20)]}
    stored, exif = Image.new("RGB", (40, 20)), Image.Exif()
    stored.paste("white", CAT[1:])
    exif[0x0112] = 6
    stored.save(tmp_path / "a.png", exif=exif)
    train = read_source(tmp_path).splits["train"]
    assert tuple(train.boxes[0]) == pytest.approx(open_rgb(train.path(0)).getbbox())
