"""All of a merge that has no images: import the models, and join them."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.merging.checking import without_images
from tgrd.merging.cost import flops
from tgrd.merging.members import job_without_images
from tgrd.merging.methods import METHODS
from tgrd.merging.planning import Plan, write_plan
from tgrd.merging.results import write_results
from tgrd.merging.trainer import Trainer
from tgrd.runtime.processes import single_world


def run(params: Params) -> None:
    job = job_without_images(params)
    write_plan(job, params.train, params.runtime)
    plan = Plan.load(paths.MERGE_PLAN)
    trainer = Trainer(job.settings, params.train, params.runtime, single_world(params.runtime), params.seed)
    merged = METHODS[plan.method].run(job, trainer)
    write_results(merged, plan, flops(merged) / plan.first_flops, without_images(plan))
