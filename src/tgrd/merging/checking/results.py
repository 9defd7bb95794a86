"""The files that a merge leaves at the top of its project."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from tgrd.common.files import write_json, write_text
from tgrd.config import paths
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.merging.checking.page import Seen, merge_page
from tgrd.merging.checking.stock import check_stock
from tgrd.merging.models.stock_file import fits_ultralytics, write_ultralytics
from tgrd.merging.planning.cost import flops
from tgrd.merging.planning.plan import Plan


def write_results(
    merged: Teacher,
    models: Mapping[str, Teacher],
    plan: Plan,
    classes: dict[str, dict[str, Any]],
    seen: Seen | None = None,
    candidates: Sequence[Mapping[str, Any]] = (),
) -> None:
    """Write the model and its reports. `models` are the originals, against which merged.pt is checked."""
    stock = None
    model_file.save(merged, paths.MERGED)
    if fits_ultralytics(merged):
        write_ultralytics(merged, paths.MERGED_FOR_ULTRALYTICS)
        images = [seen[0].path(index) for index in range(len(seen[0]))] if seen else []
        stock = check_stock(paths.MERGED_FOR_ULTRALYTICS, merged, _originals(models, plan), images)
    else:  # of an earlier run, with another method
        paths.MERGED_FOR_ULTRALYTICS.unlink(missing_ok=True)
    result = {
        "method": plan.method,
        "reason": plan.reason,
        "architecture": plan.architecture,
        "compute": round(flops(merged) / plan.first_flops, 3) if plan.steps else plan.compute,
        "classes": classes,
        "candidates": list(candidates),
        "lost_outputs": plan.lost_outputs,
        "stock": stock,
    }
    write_text(paths.MERGE_PAGE, merge_page(result, seen))
    write_json(paths.MERGE_RESULT, result)


def _originals(models: Mapping[str, Teacher], plan: Plan) -> list[tuple[Teacher, list[str]]]:
    """Return each model with the unchanged classes that it alone gives."""
    givers = Counter(label for own in plan.given_by.values() for label in own)
    alone = {label for label in plan.unchanged if givers[label] == 1}
    return [(models[name], [label for label in own if label in alone]) for name, own in plan.given_by.items()]
