"""The files that a merge leaves at the top of its project."""

from typing import Any

from tgrd.common.files import write_json, write_text
from tgrd.config import paths
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.merging.checking.page import Seen, merge_page
from tgrd.merging.models.stock_file import fits_ultralytics, write_ultralytics
from tgrd.merging.planning.cost import flops
from tgrd.merging.planning.plan import Plan


def write_results(
    merged: Teacher, plan: Plan, classes: dict[str, dict[str, Any]], seen: Seen | None = None
) -> None:
    model_file.save(merged, paths.MERGED)
    if fits_ultralytics(merged):
        write_ultralytics(merged, paths.MERGED_FOR_ULTRALYTICS)
    else:  # of an earlier run, with another method
        paths.MERGED_FOR_ULTRALYTICS.unlink(missing_ok=True)
    result = {
        "method": plan.method,
        "reason": plan.reason,
        "architecture": plan.architecture,
        "compute": round(flops(merged) / plan.first_flops, 3) if plan.steps else plan.compute,
        "classes": classes,
    }
    write_text(paths.MERGE_PAGE, merge_page(result, seen))
    write_json(paths.MERGE_RESULT, result)
