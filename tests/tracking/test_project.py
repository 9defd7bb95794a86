"""Each use of a name that DVC does not document. tests/running uses the others through `tgrd run`."""

import contextlib
import subprocess
import sys

import pytest
from dvc.lock import LockError
from dvc.repo import Repo
from dvc_data.hashfile import hash as hashing

from tests.running.projects import project_of
from tgrd.running import one_stage
from tgrd.tracking import project as tracking
from tgrd.tracking.overrides import combinations, overridden


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "images").mkdir()
    for name in "abc":
        (tmp_path / "images" / name).write_text(name)
    monkeypatch.chdir(tmp_path)
    return project_of(
        tmp_path, first=["true", tmp_path.joinpath("images").as_posix()], second=["true", "first"]
    )


@pytest.fixture
def hashed(monkeypatch):
    """Each image that is hashed, and whether another process could have the project's lock meanwhile."""
    seen, usual = [], hashing.file_md5

    def is_free():
        script = "import fcntl; fcntl.flock(open('.dvc/tmp/lock', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
        return subprocess.run([sys.executable, "-S", "-c", script], capture_output=True).returncode == 0

    def file_md5(path, *arguments, **options):
        seen.extend([is_free()] if "images" in path else [])
        return usual(path, *arguments, **options)

    monkeypatch.setattr(hashing, "file_md5", file_md5)
    return seen


def test_a_stage_hashes_its_dataset_once_and_not_under_the_lock(project, hashed, monkeypatch):
    monkeypatch.setattr("tgrd.tracking.claims.guard_claims", lambda: None)  # it would outlast this test
    one_stage._run("first", "")
    assert hashed == [True] * 3 and (project / "first").exists()


def test_a_second_project_looks_up_the_first_ones_hashes(project, hashed, tmp_path_factory):
    other = project_of(tmp_path_factory.mktemp("other"), first=["true", (project / "images").as_posix()])
    with Repo() as owner:
        pass
    for folder in (project, other):
        with tracking.locked_project(folder) as repo:
            tracking.share_hashes(repo, owner)
            tracking.hash_ahead(repo, tracking.stages_up_to(repo, [str(folder / "dvc.yaml")]))
    assert len(hashed) == 3


def test_stages_are_read_again_only_on_request(project):
    with tracking.locked_project() as repo:
        assert [stage.name for stage in tracking.stages_up_to(repo, ["second"])] == ["first", "second"]
        (project / "dvc.yaml").write_text("stages: {third: {cmd: 'echo'}}")
        assert len(tracking.stage_graph(repo)) == 2
        tracking.read_again(repo)
        assert [stage.name for stage in tracking.stages_up_to(repo, [])] == ["third"]


def test_a_further_lock_leaves_the_projects_free(project, monkeypatch):
    monkeypatch.setattr("dvc.lock.DEFAULT_TIMEOUT", 0)
    with (
        tracking.project_at(project) as repo,
        tracking.lock_beside(repo, "own.lock"),
        contextlib.ExitStack() as stack,
    ):
        stack.enter_context(tracking.locked_project())
        with pytest.raises(LockError), Repo().lock:
            pass


def test_values_are_combined_and_set_as_dvc_exp_run_does():
    assert combinations(["a=1,2", "b=[1,2]", "+c='x,y'"]) == [
        ["a=1", "b=[1,2]", "+c='x,y'"],
        ["a=2", "b=[1,2]", "+c='x,y'"],
    ]
    assert overridden("a: 0  # mine\nb: 1\n", ["a=2", "~b"]) == "a: 2  # mine\n"


@pytest.mark.parametrize("write", [1, 2])  # taking the claims, and releasing them
def test_a_job_that_is_killed_while_it_writes_its_claims_stops_no_later_job(project, write):
    dying = f"""
import json, os, types
from dvc import rwlock
from tgrd.running import one_stage
dumps = [json.dump] * {write - 1} + [lambda *_: os._exit(9)]
rwlock.json = types.SimpleNamespace(**vars(json) | dict(dump=lambda *given: dumps.pop(0)(*given)))
one_stage._run("first", "")
"""
    assert subprocess.run([sys.executable, "-c", dying], check=False).returncode == 9
    with tracking.locked_project() as repo:
        repo.reproduce("second")
    assert (project / "second").exists()
