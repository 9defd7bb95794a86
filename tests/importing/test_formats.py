"""Files that are not what their names say."""

import json
import sys

import pytest
import safetensors.torch

from tgrd.common.errors import UserError
from tgrd.importing.any import load_teacher

POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"0" * 64 + b"\nsize 6519983\n"


def without_its_settings(family):
    spec = {"family": family, "classes": ["cat"], "image_size": [64, 64], "inner": {}}
    return safetensors.torch.save({}, {"tgrd": json.dumps({"format": 2, "spec": spec, "history": {}})})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        *((name, POINTER, "but a Git LFS pointer") for name in ("a.pt", "a.onnx", "a.safetensors", "a.json")),
        ("a.pt", b"\n\n<!DOCTYPE html>\n<html>", "but a web page"),
        ("a.onnx", b"", "it is empty"),
        ("a.onnx", b"some words", "is damaged, or is not an ONNX model"),
        ("a.engine", b"ptrt\0\0", "looks like a TensorRT model"),
        ("a.bin", b"some words", "is damaged, or is not a model"),
        ("a.safetensors", without_its_settings("onnx"), "do not fit the settings"),
        ("a.safetensors", without_its_settings("results"), "do not fit the settings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_message_says_what_the_file_is(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=rf"{name}.* {message}"):
        load_teacher(tmp_path / name)


@pytest.mark.parametrize(("module", "source"), [("onnx", "a.onnx"), ("transformers", "hf:me/tiny")])
def test_a_missing_library_is_named_with_a_command_that_works_anywhere(module, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "a.onnx").write_bytes(b"\x08\x08\x12")
    with pytest.raises(UserError, match=f'pip install "?{module}'):
        load_teacher(source)
