import pytest

from tests.readers.samples import put
from tgrd.common.errors import UserError
from tgrd.readers.class_names import class_names

NAMES = ["wild boar", "deer"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("classes.txt", "wild boar\r\n\r\n deer \r\n"),
        ("labels", "0 wild boar\n1 deer\n"),
        ("obj.names", "wild boar\ndeer".encode("utf-16")),
        ("data.yaml", "nc: 2\nnames: [wild boar, deer]"),
        ("data.yml", "train: elsewhere\nnames:\n  1: deer\n  0: wild boar"),
        ("renamed.txt", "nc: 2\nnames: [wild boar, deer]"),
        ("names.json", ["wild\u00a0boar", "deer"]),
        ("config.json", {"id2label": {"10": "deer", "9": "wild boar"}}),
        (
            "coco.json",
            {"images": [], "categories": [{"id": 7, "name": "deer"}, {"id": 1, "name": "wild boar"}]},
        ),
    ],
)
def test_each_form_gives_the_same_names_by_path_or_as_the_only_name(tmp_path, name, content):
    path = put(tmp_path / name, content)
    assert class_names(path) == class_names([str(path)]) == class_names(NAMES) == NAMES


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.txt", None, "cannot be read"),
        ("data.yaml", "nc: 2", "`names` must give every class a name"),
        ("data.yaml", "names:\n  0:boar\n  1:deer", "line 2: put a space after the colon, as in `0: boar`"),
        ("obj.data", "classes = 2\nnames = obj.names", "line 1: .* is not a class name"),
        ("map.pbtxt", "item {\n id: 1\n name: 'boar'\n}", "is not a class name"),
        ("classes.csv", "id,name\n0,boar", "is not a class name"),
        ("other.json", {"boar": 0.5}, "holds no list of class names"),
    ],
)
def test_a_file_of_another_form_is_never_taken_for_names(tmp_path, name, content, message):
    if content is not None:
        put(tmp_path / name, content)
    with pytest.raises(UserError, match=message):
        class_names([str(tmp_path / name)])
