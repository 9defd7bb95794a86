"""A merge says what became of every model, class and label that it was given."""

import random
from collections import Counter

import pytest

from tests.importing.cases import photo
from tests.merging.made_up import merge_project_of, models, run_until
from tgrd.common.files import read_json
from tgrd.config import paths

NAMES = ["a", "new", "other", "never"]  # the first model knows `a` and `unseen`


def write_dataset(folder, chance):
    """Return the split and the class of every row. One that has no area is in the split `faulty`."""
    written = []
    for number, split in enumerate(["train"] * 6 + ["val"] * 3 + ["test"] * chance.randint(0, 2)):
        for part in ("images", "labels"):
            (folder / part / split).mkdir(parents=True, exist_ok=True)
        photo(96, 80, number).save(folder / f"images/{split}/{number}.png")
        rows = [(label, 0.1) for label in range(3)]
        rows += [(chance.randrange(3), chance.choice([0, 0.1])) for _ in range(chance.randint(0, 4))]
        lines = [f"{label} 0.{place + 1} 0.5 {width} 0.2" for place, (label, width) in enumerate(rows)]
        (folder / f"labels/{split}/{number}.txt").write_text("\n".join(lines))
        written += [(split if width else "faulty", NAMES[label]) for label, width in rows]
    (folder / "classes.txt").write_text("\n".join(NAMES))
    return written


@pytest.mark.parametrize(
    ("seed", "classes"), list(enumerate([None, ["a", "unseen", "new"], ["unseen"], ["unseen", "other"]]))
)
def test_the_fates_add_up_to_what_was_given(files, tmp_path, seed, classes):
    written = write_dataset(tmp_path / "signs", random.Random(seed))
    options = {"classes": classes, "method": "graft"}
    project = merge_project_of(tmp_path / "project", models(files, "first"), [tmp_path / "signs"], **options)
    account = read_json(run_until(project, "merge_plan") / paths.MERGE_PLAN)["account"]

    def fate_of(split, name):
        if split in ("faulty", "test"):
            return {"faulty": "faulty", "test": "test_split"}[split]
        if classes and name not in classes:
            return "not_chosen"
        return "validation" if split == "val" else "kept_model" if name == "a" else "trained_on"

    counts = {
        kind: {key: fate["count"] for key, fate in own["fates"].items()} for kind, own in account.items()
    }
    assert counts["labels"] == Counter(fate_of(*row) for row in written)
    assert [sum(own.values()) for own in counts.values()] == [1, 5, len(written)]
    assert [own["given"] for own in account.values()] == [1, 5, len(written)]
    left_out = {"a", "unseen", "new", "other"} - set(classes or [*NAMES, "unseen"])
    assert set(account["classes"]["fates"].get("not_chosen", {"names": []})["names"]) == left_out
    text = (project / paths.MERGE_PLAN_TEXT).read_text()
    assert f"Of {len(written)} labelled boxes given" in text and "no box and no model (never)" in text
    assert ("None of the labels of signs is used" in text) == (classes == ["unseen"])
    assert ("add it to --classes" in text) == bool(classes)
