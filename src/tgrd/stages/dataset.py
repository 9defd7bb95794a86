"""Read and check one of the user's datasets, and index it."""

import os
import shutil
from pathlib import Path

from tgrd.common.errors import UserError, did_you_mean
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.readers.archive import is_zip, unpack
from tgrd.readers.counts import COUNTS_FILE, BoxCounts
from tgrd.readers.source import read_source, with_validation


def run(params: Params, name: str) -> None:
    settings = params.datasets[name]
    folder = Path(settings.path)
    if is_zip(folder):
        home = paths.DATASETS / name / "unpacked"
        shutil.rmtree(home, ignore_errors=True)  # an earlier run's: DVC removes it too, as an output
        folder = unpack(folder, home)
    images = folder / settings.images if settings.images else None
    source = read_source(
        folder / (settings.file or ""),
        images=images,
        format=settings.format,
        aliases=settings.aliases,
        skip_bad=settings.skip_bad,
    )
    note(source.summary())
    splits = with_validation(source, settings.val_fraction, settings.seed)
    BoxCounts.of(source, splits).save(paths.DATASETS / name / COUNTS_FILE)
    for split, data in zip(("train", "val"), splits, strict=True):
        if not folder.is_dir() or not _is_inside(data.path(0), folder):
            raise UserError(
                f"datasets.{name}.path must be a folder or zip that holds the labels and the images, so that "
                f"DVC sees them change, but {data.path(0)} is not in {folder}. Name such a folder, and set "
                "`file` inside it."
            )
        if settings.labelled is not None:
            for label in settings.labelled:
                if label not in data.classes:
                    hint = did_you_mean(label, data.classes)
                    raise UserError(f"datasets.{name}.labelled: the data has no class {label!r}.{hint}")
            data = data.with_classes(settings.labelled)
        data.save(paths.DATASETS / name / f"{split}.npz")


def _is_inside(path: Path, folder: Path) -> bool:
    return Path(os.path.abspath(path)).is_relative_to(os.path.abspath(folder))  # noqa: PTH100 - links stay
