"""Gathering from a merge's project what the account of its models, classes and labels needs."""

from dataclasses import replace

from tgrd.config import paths
from tgrd.data.dataset import Dataset
from tgrd.merging.job import Job
from tgrd.merging.planning import account
from tgrd.merging.planning.plan import Plan
from tgrd.merging.project.inputs import Inputs
from tgrd.merging.settings import CARRIER
from tgrd.readers.counts import COUNTS_FILE, BoxCounts


def with_account(plan: Plan, job: Job, inputs: Inputs) -> Plan:
    """Return the plan with its account, and with a warning for any labels that --classes leaves out."""
    read = {name: BoxCounts.load(paths.DATASETS / name / COUNTS_FILE) for name in inputs.params.datasets}
    counts, models = list(read.values()), list(inputs.entries)
    # A student is among the models if it alone knows some labelled classes. It keeps only those.
    student = inputs.params.carriers[CARRIER].imported
    teachers = [name for name in models if inputs.entries[name].imported != student]
    known = [label for name in teachers for label in inputs.known_classes(name)]
    ledgers = {
        "models": account.of_models(models, plan.given_by),
        "classes": account.of_classes(
            plan.sources, known, counts, job.student.classes if job.student else ()
        ),
    }
    if read:
        splits = {split: Dataset.load(paths.split(split)) for split in ("train", "val", "holdout")}
        ledgers["labels"] = account.of_labels(counts, splits, plan.sources, plan.unchanged)
    return replace(
        plan, account=ledgers, warnings=[*account.unchosen_labels(read, plan.sources), *plan.warnings]
    )
