"""Choose how to merge from what the images show, before anything is trained."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.merging.members import load_job
from tgrd.merging.planning import write_plan


def run(params: Params) -> None:
    val = Dataset.load(paths.split("val"))
    write_plan(
        load_job(params, planning=True), params.train, params.runtime, list(map(val.path, range(len(val))))
    )
