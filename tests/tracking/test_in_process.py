import io
from pathlib import Path

import pytest
from dvc.repo import Repo

from tests.running.projects import project_of
from tgrd.tracking.in_process import project_logging_to, recording
from tgrd.tracking.project import stages_up_to


def test_a_stage_that_ran_here_is_up_to_date_for_dvc_unless_it_failed(tmp_path, monkeypatch):
    monkeypatch.chdir(project_of(tmp_path, first=["false"], second=["false", "first"]))
    Path("first").write_text("stale")
    with project_logging_to(log := io.StringIO()) as repo:
        first, second = stages_up_to(repo, ["second"])
        with recording(first, is_slow=True, is_last=True):
            assert not Path("first").exists()
            Path("first").write_text("fresh")
        with pytest.raises(OSError), recording(second, is_slow=False, is_last=False):
            Path("second").write_text("half")
            raise OSError
    with Repo() as repo:
        assert list(repo.status()) == ["second"]
    assert "Running stage 'first'" in log.getvalue() and Path("first").stat().st_nlink == 1
