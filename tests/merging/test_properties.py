"""Which model gives which class, and which method is chosen, for any models and images."""

import contextlib
from dataclasses import replace

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.detectors.batches import small_spec
from tests.made_up import dataset_of
from tgrd.common.errors import UserError
from tgrd.config.method import Label
from tgrd.detectors.base import Detector, Picture, Prediction
from tgrd.merging.job import Images, Job
from tgrd.merging.methods import join
from tgrd.merging.planning.deciding import choose
from tgrd.merging.planning.plan import Plan
from tgrd.merging.settings import Merge

seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
LETTERS, LEAST = "abcde", 3
vocabularies = st.lists(st.lists(st.sampled_from(LETTERS), min_size=1, unique=True), min_size=1, max_size=4)


class Marker(Detector):
    """Finds one box for each of its rows, at a place that tells the model and the row."""

    channels = features = loss = class_logits = predict = with_classes = load_backbone = None

    def __init__(self, number, classes):
        super().__init__(small_spec("fcos", classes))
        self.number = number

    def find(self, pictures, *_):
        rows = torch.arange(len(self.classes))
        corners = 10.0 * torch.stack([torch.full_like(rows, self.number), rows], 1)
        return [Prediction(torch.cat([corners, corners + 5], 1), torch.ones(len(rows)), rows)]


def job_of(known, **options):
    models = {f"m{number}": Marker(number, classes) for number, classes in enumerate(known)}
    return Job(models, Merge(), **options)


@seeded
@given(vocabularies, st.dictionaries(st.sampled_from(LETTERS), st.sampled_from("XY"), max_size=2))
def test_each_original_class_comes_once_from_its_first_model_under_its_new_name(known, alias):
    renamed = [[alias.get(name, name) for name in classes] for classes in known]
    if any(len(set(classes)) < len(classes) for classes in renamed):
        return  # loading unites those, before any merge
    own = [{old: new for old, new in alias.items() if old in classes} for classes in known]
    job = job_of(renamed, aliases={f"m{number}": aliases for number, aliases in enumerate(own)})
    merged = join.run(job, Plan(roles=dict.fromkeys(job.given_by, "whole")))

    expected = {}
    for number, classes in enumerate(known):
        for row, name in enumerate(classes):
            expected.setdefault(name, (alias.get(name, name), 10 * number, 10 * row))
    (found,) = merged.find([Picture(None)])
    rows = [
        (merged.classes[label], *box[:2])
        for label, box in zip(found.labels, found.boxes.tolist(), strict=True)
    ]
    assert sorted(rows) == sorted(expected.values())
    assert list(merged.classes) == list(dict.fromkeys(name for name, _, _ in expected.values()))


def images_of(classes, counts, labelled):
    boxes = [(name, [0, 0, 9, 9]) for name in labelled for _ in range(counts[name])]
    return dataset_of(classes, [boxes], labelled=[labelled])


@seeded
@given(vocabularies, st.data())
def test_auto_distils_only_if_no_known_class_is_rare_and_a_guess_never_skips_a_training(known, data):
    job = job_of(known, new_classes=data.draw(st.sampled_from([(), ("new",)])))
    assert choose(job)[0] == "join"
    counts = {name: data.draw(st.integers(0, 2 * LEAST)) for name in job.classes}
    labelled = [name for name in job.classes if name == "new" or data.draw(st.booleans())]
    unseen = Images(images_of(job.classes, counts, labelled), Label(least_boxes=LEAST))
    seen = replace(job, images=replace(unseen, model_labelled=images_of(job.classes, counts, job.classes)))

    rare = {name for classes in known for name in classes if counts[name] < LEAST}
    assert choose(seen)[0] == ("graft" if rare else "distil") and set(seen.at_risk) == rare
    assert set(replace(job, images=unseen).at_risk) == rare & set(labelled)
    with_student = None
    with contextlib.suppress(UserError):
        with_student = choose(replace(seen, settings=Merge(student=True)))[0]
    assert with_student == (None if rare else "distil")
