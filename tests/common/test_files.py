from pathlib import Path

import pytest

from tests.readers.samples import lay_out
from tgrd.common.errors import UserError
from tgrd.common.files import protect_inputs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(lay_out(tmp_path, {"in/model.pt": "weights", "other/old.pt": "earlier"}))
    Path("soft.pt").symlink_to("in/model.pt")
    Path("hard.pt").hardlink_to("in/model.pt")
    Path("linked").symlink_to("in")


@pytest.mark.parametrize(
    ("output", "given"),
    [
        ("in/model.pt", "in/model.pt"),
        ("soft.pt", "in/model.pt"),
        ("in/model.pt", "soft.pt"),
        ("hard.pt", "in/model.pt"),
        ("new/../in/model.pt", "in/model.pt"),
        ("linked/model.pt", "in"),
        ("soft.pt", "linked"),
        ("linked", "in/model.pt"),
        (".", "soft.pt"),
    ],
)
def test_an_input_is_refused_under_any_name(output, given):
    with pytest.raises(UserError, match=r"overwritten\. Give another --out"):
        protect_inputs([Path("fresh"), Path(output)], [None, Path(given).absolute()])


def test_other_files_and_new_ones_pass():
    protect_inputs([Path("other/old.pt"), Path("other"), Path("in/new.pt")], [Path("in"), Path("hf:a/b")])
