"""`join` puts every network side by side, whole. Each model's predictions stay its own."""

from tgrd.common.errors import UserError, listed
from tgrd.detectors.base import Teacher
from tgrd.merging.job import Job
from tgrd.merging.models.joined import Joined
from tgrd.merging.planning.cost import flops, has_layers
from tgrd.merging.planning.plan import Plan
from tgrd.merging.planning.timing import Workload
from tgrd.merging.training.trainer import Trainer


def outline(job: Job) -> tuple[Plan, list[Workload]]:
    names = list(job.given_by)
    if job.new_classes:
        raise UserError(
            f"No model knows {listed(job.new_classes)}, and join trains nothing. Use --method graft."
        )
    if tables := [name for name in names if job.models[name].spec.family == "results"]:
        raise UserError(
            f"{listed(tables)} holds results and no network, so it can teach but cannot be joined. Use "
            "--method auto, with --data of images that show its classes."
        )
    compute = sum(flops(job.models[name]) for name in names) / job.first_flops
    warnings = []
    if boxes_only := [name for name in names if not has_layers(job.models[name])]:
        warnings.append(
            f"There will be no merged.pt, as it cannot hold {listed(boxes_only)}. Run merged.safetensors "
            "with `tgrd predict`, or make one graph of it with `tgrd export --format onnx`."
        )
    words = f"{listed(names)}, whole and side by side"
    plan = Plan(roles=dict.fromkeys(names, "whole"), architecture=words, compute=compute, warnings=warnings)
    return plan, []


def run(job: Job, plan: Plan, trainer: Trainer | None = None) -> Teacher:
    return Joined.of_named([named for name in plan.roles for named in job.networks(name)], job.classes)
