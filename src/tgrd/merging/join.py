"""`join`: every network whole, side by side. Each model's predictions stay its own."""

from tgrd.common.errors import UserError
from tgrd.detectors.base import Teacher
from tgrd.merging.cost import flops, is_open
from tgrd.merging.job import Job, Outline, some
from tgrd.merging.models.joined import Joined
from tgrd.merging.trainer import Trainer


def outline(job: Job) -> Outline:
    if closed := [expert for expert in job.contributors if not is_open(job.models[expert])]:
        raise UserError(
            f"{some(closed)} gives only boxes, so it can teach but cannot be joined. Use --method auto, with "
            "--data of images that show its classes."
        )
    networks = [job.models[expert] for expert in job.contributors]
    return Outline(
        f"{some(job.contributors)}, whole and side by side", sum(map(flops, networks)), job.contributors
    )


def run(job: Job, trainer: Trainer | None = None) -> Teacher:
    return Joined.of_named([named for expert in job.models for named in job.networks(expert)], job.classes)
