"""The files that a merge leaves at the top of its project."""

from typing import Any

from tgrd.common.files import write_json, write_text
from tgrd.config import paths
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.merging.models.stock_file import fits_ultralytics, write_ultralytics
from tgrd.merging.planning import Plan
from tgrd.reporting.merge_page import Seen, merge_page


def write_results(
    merged: Teacher, plan: Plan, compute: float, classes: dict[str, dict[str, Any]], seen: Seen | None = None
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
        "compute": round(compute, 3),
        "classes": classes,
    }
    write_text(paths.MERGE_PAGE, merge_page(result, seen))
    write_json(paths.MERGE_RESULT, result)
