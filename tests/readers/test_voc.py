import pytest

from tests.readers.samples import CAT, DOG, boxes_of, lay_out, repairs_of, splits_of, voc
from tgrd.common.errors import UserError
from tgrd.readers.source import read_source


def read(root, content):
    return read_source(lay_out(root, {"JPEGImages/a.jpg": None, "Annotations/a.xml": content}))


def test_floats_no_size_and_no_ending(tmp_path):
    box = ("cat", 4.5, 2.25, 20.0, 10.75)
    source = read(tmp_path, voc("a", [box], size=(0, 0)))
    train = source.splits["train"]
    assert (boxes_of(train), train.sizes.tolist(), train.ignore.tolist()) == (
        {"a.jpg": [box]},
        [[40, 20]],
        [False],
    )
    assert repairs_of(source) == {"image found under another path": 1, "size taken from the image": 1}


def test_difficult_is_ignored_and_parts_are_not_objects(tmp_path):
    part = "<part><name>paw</name><bndbox><xmin>1</xmin><xmax>2</xmax></bndbox></part>"
    train = read(tmp_path, voc("a.jpg", [CAT], extra=f"{part}<difficult>1</difficult>")).splits["train"]
    assert (boxes_of(train), train.ignore.tolist()) == ({"a.jpg": [CAT]}, [True])


@pytest.mark.parametrize(
    ("declared", "encoding"), [("GB2312", "gbk"), ("UTF-8", "utf-16"), ("utf-16", "utf-8")]
)
def test_encodings(tmp_path, declared, encoding):
    content = f'<?xml version="1.0" encoding="{declared}"?>\r\n' + voc("a.jpg", [("猫", *CAT[1:])])
    assert read(tmp_path, content.encode(encoding)).classes == ("猫",)


def test_an_unescaped_ampersand_is_text(tmp_path):
    content = voc("a.jpg", [("x", *CAT[1:]), ("y", *CAT[1:]), ("<z> & w", *CAT[1:])])
    content = content.replace(">x<", ">R&D<").replace(">y<", "><![CDATA[M&M]]><")
    assert read(tmp_path, content).classes == ("<z> & w", "M&M", "R&D")


def test_lists_give_negatives_and_name_missing_images(tmp_path):
    lists = {"ImageSets/Main/trainval.txt": "a\n", "ImageSets/Main/test.txt": "b\n", "JPEGImages/b.jpg": None}
    source = read(lay_out(tmp_path, lists), voc("a.jpg", [CAT]))
    assert splits_of(source) == {"train": {"a.jpg": [CAT]}, "test": {"b.jpg": []}}
    (tmp_path / "JPEGImages/b.jpg").unlink()
    with pytest.raises(UserError, match=r"test\.txt, line 1: the image 'b' is missing"):
        read_source(tmp_path)


def test_two_years_with_the_same_names_stay_apart(tmp_path):
    for year, box, split in (("VOC2007", CAT, "train"), ("VOC2012", DOG, "val")):
        read(lay_out(tmp_path / year, {f"ImageSets/Main/{split}.txt": "a"}), voc("a.jpg", [box]))
    assert splits_of(read_source(tmp_path)) == {"train": {"a.jpg": [CAT]}, "val": {"a.jpg": [DOG]}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (voc("a.jpg", [CAT, ("dog", "1,5", 2, 3, 4)]), "object 2: xmin is '1,5'"),
        (voc("a.jpg", [CAT])[:-9], "not valid XML.*line 5"),
        (
            '<!DOCTYPE annotation [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><annotation>&b;</annotation>',
            "entities",
        ),
        ("<annotation>" + "<a>" * 100 + "</a>" * 100 + "</annotation>", "limit of 64 levels"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    with pytest.raises(UserError, match=rf"a\.xml.*{message}"):
        read(tmp_path, content)
