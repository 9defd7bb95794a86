"""In 2 GB of address space, each stated limit is refused in words, and ordinary files are read."""

import json
import os
import struct
import subprocess
import sys
import zipfile
import zlib

import pytest

from tests.readers.samples import CAT, FORMATS, coco, cvat, dataset_in, labels_in, one_yolo, picture, put

resource = pytest.importorskip("resource")

ONE = {"a.jpg": [CAT]}
SCRIPT = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2_000_000 << 10, 2_000_000 << 10))
from tgrd.cli import main
told = {}
for path in sys.argv[1:]:
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        told[path] = main(["check", path]), text.getvalue()
print(json.dumps(told))
"""


def grown(path, size):
    """Sparse, so that it takes no room."""
    path.touch()
    os.truncate(path, size)


def large(format, size, name=None):
    name = name or next(iter(labels_in(format, ONE)))
    return lambda root: grown(dataset_in(format, root, ONE) / name, size)


def replaced(format, content):
    return lambda root: put(dataset_in(format, root, ONE) / next(iter(labels_in(format, ONE))), content)


def many_pixels(root):
    data = picture(root / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 13_000, 13_000) + data[24:29]
    put(root / "a.png", data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])


def zip_that_declares(size):
    def write(path):
        with zipfile.ZipFile(path, "w") as file:
            file.writestr("a.txt", "x")
            file.filelist[0].file_size = size

    return write


def long_list(root):
    grown(put(dataset_in("yolo", root, ONE) / "train.txt", "images/a.jpg\n"), (256 << 20) + 1)


DOUBLING = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
ENTITIES = '<!DOCTYPE annotations [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><annotations>&b;</annotations>'
CASES = {
    "pixels": (many_pixels, "limit of 160,000,000"),
    "image": (large("coco", (1 << 30) + 1, "images/a.jpg"), "limit of 1 GiB"),
    "coco": (large("coco", (2 << 30) + 1), "limit of 2048 MiB"),
    "labelme": (large("labelme", (2 << 30) + 1), "limit of 2048 MiB"),
    "ndjson": (large("ndjson", (2 << 30) + 1), "limit of 2048 MiB"),
    "json within the limit": (large("coco", 2 << 30), "too large for the memory"),
    "json nesting": (replaced("labelme", '{"imagePath": ' + "[" * 100_000), "nested too deeply"),
    "voc": (large("voc", (4 << 20) + 1), "limit of 4 MiB"),
    "cvat": (large("cvat", (512 << 20) + 1), "limit of 512 MiB"),
    "xml nesting": (replaced("cvat", "<annotations>" + "<a>" * 100_000), "limit of 64 levels"),
    "xml entities": (replaced("cvat", ENTITIES), "entities"),
    "yolo": (large("yolo", (16 << 20) + 1), "limit of 16 MiB"),
    "yaml": (large("yolo", (1 << 20) + 1, "data.yaml"), "limit of 1 MiB"),
    "yaml aliases": (lambda root: one_yolo(root, "", DOUBLING), "100,000 values"),
    "list": (long_list, "limit of 256 MiB"),
    "classes": (replaced("coco", coco(ONE, {"cat": 0} | {str(n): n for n in range(1, 30_001)})), "30,000"),
    "name": (replaced("cvat", cvat(ONE, names=["x" * 2049])), "limit of 2,048 characters"),
    "size.zip": (zip_that_declares((64 << 30) + 1), "limit of 64 GiB"),
    "ratio.zip": (zip_that_declares(3 << 30), "limit of 100 times"),
}


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a limit on address space")
    root = tmp_path_factory.mktemp("limits")
    for name, (write, _) in CASES.items():
        write(root / name)
    ordinary = [dataset_in(format, root / f"ordinary {format}", ONE).name for format in FORMATS]
    arguments = [sys.executable, "-c", SCRIPT, *CASES, *ordinary]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return json.loads(
        subprocess.run(arguments, cwd=root, env=environment, capture_output=True, check=True).stdout
    )


@pytest.mark.parametrize("name", CASES)
def test_a_limit_is_refused(told, name):
    status, text = told[name]
    assert status == 1 and CASES[name][1] in text, text


@pytest.mark.parametrize("format", FORMATS)
def test_an_ordinary_dataset_is_read(told, format):
    status, text = told[f"ordinary {format}"]
    assert status == 0 and "1 image, 1 box" in text, text
