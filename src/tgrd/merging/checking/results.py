"""The files that a merge leaves at the top of its project."""

from collections.abc import Mapping, Sequence
from typing import Any

from tgrd.common.files import write_json, write_text
from tgrd.config import paths
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.merging.checking.classes import Checked, Validation
from tgrd.merging.checking.page import merge_page
from tgrd.merging.checking.sizes import check_sizes
from tgrd.merging.checking.stock import check_stock
from tgrd.merging.models.stock_file import fits_ultralytics, write_ultralytics
from tgrd.merging.planning.cost import flops
from tgrd.merging.planning.plan import Plan


def write_results(
    merged: Teacher,
    models: Mapping[str, Teacher],
    plan: Plan,
    checked: Checked,
    validation: Validation | None = None,
    candidates: Sequence[Mapping[str, Any]] = (),
) -> None:
    """Write the model and its reports. `models` are the originals, against which merged.pt is checked."""
    stock = None
    model_file.save(merged, paths.MERGED)
    if fits_ultralytics(merged):
        write_ultralytics(merged, file := paths.MERGED_FOR_ULTRALYTICS)
        images = validation.images.paths() if validation else []
        stock = check_stock(file, merged, _originals(models, plan), images)
        stock["sizes"] = check_sizes(file, merged, plan.sources, validation) if stock["images"] else []
    else:  # of an earlier run, with another method
        paths.MERGED_FOR_ULTRALYTICS.unlink(missing_ok=True)
    result = {
        "method": plan.method,
        "reason": plan.reason,
        "architecture": plan.architecture,
        "compute": round(flops(merged) / plan.first_flops, 3) if plan.steps else plan.compute,
        "classes": checked.classes,
        "interval": checked.interval,
        "account": plan.account,
        "candidates": list(candidates),
        "lost_outputs": plan.lost_outputs,
        "taken": plan.taken,
        "stock": stock,
    }
    write_text(paths.MERGE_PAGE, merge_page(result, validation))
    write_json(paths.MERGE_RESULT, result)


def _originals(models: Mapping[str, Teacher], plan: Plan) -> list[tuple[Teacher, list[str]]]:
    """Return each model with the unchanged classes that it alone gives."""
    alone = set(plan.unchanged) - plan.united
    return [(models[model], [name for name in own if name in alone]) for model, own in plan.given_by.items()]
