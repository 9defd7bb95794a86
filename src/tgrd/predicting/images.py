"""Predicting images: a drawn JPEG of each, and one COCO results file for all."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError
from tgrd.common.files import atomic, protect_others, write_json
from tgrd.common.progress import note, progress
from tgrd.common.text import load_json
from tgrd.data.images import ImageFacts, inspect_image, open_rgb
from tgrd.data.pixels import Flaw
from tgrd.predicting.ids import ids_from
from tgrd.predicting.jobs import FileJob, output_names, usable
from tgrd.predicting.predictor import EXTRA_KEYS, RESULT_KEYS, Predictor, as_results
from tgrd.predicting.video.library import REQUIREMENT

_MARK = b"Drawn by tgrd predict"  # a drawing's JPEG comment
_KEYS = RESULT_KEYS | {"image_id", "file_name"}


def plan(images: Sequence[Path], out: Path) -> list[FileJob]:
    """Name the files that will be written for the images."""
    names = zip(images, output_names(images, ".jpg"), strict=True)
    return [FileJob(image, out / "drawn" / name, out / "results.json") for image, name in names]


def check(jobs: Sequence[FileJob], skip_bad: bool) -> list[FileJob]:
    """Refuse to replace a file of the user's, and return the jobs whose image decodes."""
    protect_others({job.results for job in jobs}, _is_our_results)
    protect_others([job.drawn for job in jobs], _is_our_drawing)
    facts: dict[Path, ImageFacts] = {}
    passed = usable(jobs, lambda path: facts.setdefault(path, inspect_image(path)), "images", skip_bad)
    if images := [path for path, own in facts.items() if own.has_more]:
        note(
            f"warning: {len(images):,} of {len(jobs):,} images, such as {images[0]}, have several frames or "
            "pages, and only the first is predicted. Save the others as files of their own. An animation is "
            f'predicted whole without --ids, if PyAV is installed: pip install "{REQUIREMENT}"'
        )
    for flaw in Flaw:
        if flaw != Flaw.BLANK and (images := [path for path, own in facts.items() if own.flaw == flaw]):
            note(f"warning: {len(images):,} of {len(jobs):,} images, such as {images[0]}, {flaw.value}.")
    return passed


def predict(predictor: Predictor, jobs: Sequence[FileJob], ids: Path | None) -> str:
    """Write the drawings and the results, with the ids of a COCO file if given. Returns the closing text."""
    images = [job.source for job in jobs]
    predictor.model.teacher.expect(images)
    image_ids: list[Any] = list(range(1, len(jobs) + 1))
    category_ids = predictor.category_ids
    if ids:
        image_ids, category_ids = ids_from(ids, images, predictor.model.classes)
    results, crowded = [], 0
    for job, image_id in progress(zip(jobs, image_ids, strict=True), "predicting", len(jobs)):
        image = open_rgb(job.source)
        found = predictor.find(image, job.source)
        crowded += predictor.is_crowded(found)
        named = {"image_id": image_id, "file_name": os.fsencode(job.source).decode(errors="replace")}
        results += [named | result for result in as_results(found, category_ids)]
        with atomic(job.drawn) as scratch:
            predictor.draw(image, found).save(scratch, "JPEG", quality=90, comment=_MARK)
    file = jobs[0].results
    write_json(file, results, indent=None)
    lines = [f"images: {len(jobs):,}, drawn in {file.with_name('drawn')}"]
    lines += [f"detections: {len(results):,}, in {file}"]
    return "\n".join(lines + [f"warning: {warning}" for warning in predictor.crowding(crowded, "images")])


def _is_our_results(path: Path) -> bool:
    try:
        entries = load_json(path) if path.with_name("drawn").is_dir() else None
    except UserError:
        return False
    return isinstance(entries, list) and all(
        isinstance(entry, dict) and entry.keys() - EXTRA_KEYS == _KEYS for entry in entries
    )


def _is_our_drawing(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(1024)
