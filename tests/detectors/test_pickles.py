import collections
import sys
import typing
import zipfile
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf

from tgrd.common.errors import UserError
from tgrd.detectors.parts.pickles import plain, read_pickle
from tgrd.importing.any import load_teacher


def test_the_settings_of_ultralytics_first_releases_are_read_as_data(tmp_path):
    settings = {"imgsz": 320, "names": ["a", "b"], "model": None}
    others = collections.defaultdict(list, a=[1]), typing.Any, dict
    torch.save({"train_args": OmegaConf.create(settings), "others": others}, tmp_path / "old.pt")
    content = read_pickle(tmp_path / "old.pt")
    assert plain(content["train_args"]) == settings
    assert content["others"][0] == {"a": [1]}


def test_a_set_that_dill_wrote_is_read_without_dill(tmp_path, monkeypatch):
    def _load_type(name):
        raise AssertionError("the file's own function was called")

    class SetType:
        def __call__(self): ...

        def __reduce__(self):
            return _load_type, ("set",)

    class Set:
        def __reduce__(self):
            return SetType(), ([1, 2],)

    _load_type.__module__, _load_type.__qualname__ = "dill._dill", "_load_type"
    monkeypatch.setitem(sys.modules, "dill", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "dill._dill", SimpleNamespace(_load_type=_load_type))
    torch.save({"kept": Set()}, tmp_path / "dill.pt")
    assert read_pickle(tmp_path / "dill.pt") == {"kept": {1, 2}}


@pytest.mark.parametrize("name", ["best.pt", "best.safetensors", "best.onnx"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
        ("\n\n<!DOCTYPE html>\n<html>", "a web page"),
        ("outs:\n- md5: 00\n  path: best.pt\n", "dvc pull"),
    ],
)
def test_what_people_get_in_place_of_a_model_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(UserError, match=f"{name} is not the model itself.*{message}"):
        load_teacher(tmp_path / name)


def test_an_archive_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as archive:
        archive.writestr("weights/best.pt", "")
    with pytest.raises(UserError, match="unpack it"):
        load_teacher(tmp_path / "run.zip")
