import json
import shutil
import stat
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.readers.samples import CAT, DOG, FORMATS, boxes_of, dataset_in, put, snapshot, splits_of
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.config.params import load_params
from tgrd.data.dataset import Dataset
from tgrd.projects.choose import describe_dataset
from tgrd.projects.scaffold import require_empty
from tgrd.readers import archive
from tgrd.readers.source import read_source
from tgrd.stages import dataset as stage

IMAGES = {"a.jpg": [CAT], "b.jpg": [DOG], "c.jpg": [DOG]}


@pytest.fixture(autouse=True)
def alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))


def zipped(format="yolo", more=None):
    dataset_in(format, Path("source/pets v2"), IMAGES, more)
    shutil.make_archive("pets", "zip", "source")
    shutil.rmtree("source")
    return Path("pets.zip")


def with_entries(entries):
    with zipfile.ZipFile("x.zip", "w") as file:
        for name, content in entries:
            file.writestr(name, content)
    return Path("x.zip")


@pytest.mark.parametrize("format", FORMATS)
def test_check_reads_a_zip_and_leaves_nothing_behind(tmp_path, capsys, format):
    zipped(format, {"images/c.jpg": b"no image", "__MACOSX/._a.jpg": b"\0"})
    before = snapshot(tmp_path)
    assert main(["check", "pets.zip"]) == 1
    assert str(Path("pets.zip/pets v2/images/c.jpg")) + " is not an image" in capsys.readouterr().err
    assert main(["check", "pets.zip", "--skip-bad", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["format"], report["splits"]["train"]["per_class"]) == (format, {"cat": 1, "dog": 1})
    assert Path(report["skipped"][0]["file"]) == Path("pets.zip/pets v2/images/c.jpg")
    assert snapshot(tmp_path) == before


def test_coco_files_written_from_a_zip_have_their_images():
    assert main(["check", str(zipped()), "--write-coco", "out"]) == 0
    assert splits_of(read_source(Path("out/train.json"))) == {"train": IMAGES}
    assert sorted(path.name for path in Path("out").iterdir()) == ["pets", "train.json"]


def test_a_project_watches_the_zip_and_unpacks_it_among_its_own_data(tmp_path, monkeypatch, capsys):
    zipped(more={"labels/c.txt": "0 12 6 16 8"})
    assert main(["init", "project", "--data", "pets.zip"]) == 1
    assert "--skip-bad" in capsys.readouterr().err and not Path("project").exists()
    assert main(["init", "project", "--data", "pets.zip", "--skip-bad"]) == 0
    monkeypatch.chdir("project")
    params = load_params()
    assert Path(params.datasets["main"].path).samefile("../pets.zip")
    for _ in range(2):
        stage.run(params, "main")
    train, val = (Dataset.load(Path(f"data/datasets/main/{split}.npz")) for split in ("train", "val"))
    assert boxes_of(train) | boxes_of(val) == {"a.jpg": [CAT], "b.jpg": [DOG]}
    assert train.path(0).is_file() and train.path(0).is_relative_to("data/datasets/main")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pets.zip", "project", "tmp"]


def test_a_described_zips_images_can_be_opened_before_the_project_is_written(tmp_path):
    _, (train,) = describe_dataset(zipped(), Path("project"))
    assert train.path(0).is_file() and train.path(0).is_relative_to(tmp_path.resolve() / "project")
    require_empty(Path("project"))


def link(name):
    entry = zipfile.ZipInfo(name)
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([("../out.txt", "x")], "would leave its folder"),
        ([("a\\..\\..\\..\\..\\out.txt", "x")], "would leave its folder"),
        ([("{here}/out.txt", "x")], "would leave its folder"),
        ([("C:out.txt", "x")], "would leave its folder"),
        ([(link("up"), "../.."), ("up/out.txt", "x")], "is a link"),
        ([("a.txt", "x"), ("a.txt", "y")], "two different entries"),
        ([("a", "x"), ("a/b", "y")], "clashes with another"),
        ([("a/" * 70 + "b", "x")], "limit of 64 levels"),
    ],
)
def test_no_entry_leaves_the_folder(tmp_path, entries, message):
    named = [(name.format(here=tmp_path) if isinstance(name, str) else name, text) for name, text in entries]
    path = with_entries([("fine.txt", "x"), *named])
    before = snapshot(tmp_path)
    with pytest.raises(UserError, match=message):
        archive.unpack(path, Path("project/data"))
    assert snapshot(tmp_path) == before


def test_too_many_entries(monkeypatch):
    monkeypatch.setattr(archive, "MAX_ENTRIES", 3)
    archive.unpack(with_entries((f"{name}.txt", "") for name in "abc"), Path("three"))
    with pytest.raises(UserError, match="more entries than the limit of 3"):
        archive.unpack(with_entries((f"{name}.txt", "") for name in "abcd"), Path("four"))


def test_names_from_windows_and_macos():
    data = with_entries([("images\\a.txt", "x"), ("cafXX.txt", "y")]).read_bytes()
    folder = archive.unpack(put(Path("x.zip"), data.replace(b"XX.txt", "é.txt".encode())), Path("out"))
    assert [(folder / name).read_text() for name in ("images/a.txt", "café.txt")] == ["x", "y"]


def test_any_damage_gives_our_error():
    clean, refused = with_entries([("images/a.txt", "some text"), ("b.txt", "more")]).read_bytes(), 0
    for at in range(0, len(clean), 2):
        try:
            with archive.unpacked(put(Path("x.zip"), clean[:at] + b"\xfd" + clean[at + 1 :]), None):
                pass
        except UserError:
            refused += 1
    assert refused > 20 and not any(Path("tmp").iterdir())
