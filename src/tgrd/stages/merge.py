"""Merge the experts as planned."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.detectors.base import History
from tgrd.merging.members import final_key, load_job
from tgrd.merging.methods import METHODS
from tgrd.merging.planning import Plan
from tgrd.merging.trainer import Trainer
from tgrd.runtime.processes import join_world
from tgrd.training.fitting import write_outputs


def run(params: Params) -> None:
    plan, job = Plan.load(paths.MERGE_PLAN), load_job(params)
    with join_world(params.runtime) as world:
        trainer = Trainer(job.settings, params.train, params.runtime, world, params.seed)
        merged = METHODS[plan.method].run(job, trainer)
        if world.is_first:
            images = trainer.steps * params.train.batch_size
            merged.history = History(teachers=tuple(job.models), steps=trainer.steps, images=images)
            write_outputs(final_key(len(job.models)), merged, trainer.curve)
