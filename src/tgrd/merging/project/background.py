"""The photos of `--background`, which show none of the classes being added."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.data.copies import find_copies
from tgrd.data.dataset import Dataset, concatenate
from tgrd.data.splitting import hold_out
from tgrd.projects.choose import as_parameter
from tgrd.readers.source import read_source

_HELD_OUT = 0.2  # of the photos, to count false alarms on


def background_parameter(path: Path, project: Path) -> str:
    """Check a folder of photos, and return it as params.yaml names it."""
    if not path.is_dir():
        raise UserError(f"--background: {path} is no folder. Name a folder of photos.")
    if project.resolve().is_relative_to(path.resolve()):
        raise UserError(f"The project {project} would lie inside the photos {path}. Put it elsewhere.")
    read_source(path)
    return as_parameter(path, project)


def read_backgrounds(
    folders: Sequence[str], added: Sequence[str], validation: Dataset | None = None
) -> tuple[Dataset | None, Dataset | None]:
    """Return the photos to train on, and those to check on. A dataset's own validation split only checks.

    A photo is left out if it is labelled with an added class, or is one of the merge's `validation` images.
    """
    if not folders:
        return None, None
    splits, checks_only = [], []
    for source in (read_source(Path(folder)) for folder in folders):
        for name, split in source.splits.items():
            splits.append(split)
            checks_only += [name != "train" and "train" in source.splits] * len(split)
    photos = concatenate(splits)
    is_usable = ~photos.has_instance(added)
    if shown := (~is_usable).sum():
        note(f"warning: {shown} background photos are labelled with an added class, and are not used.")
    if validation:
        originals = find_copies(concatenate([validation, photos])).photos[len(validation) :]
        if leaked := (originals < len(validation)).sum():
            note(f"warning: {leaked} background photos are validation images, and are not used.")
        is_usable &= originals >= len(validation)
    is_held = np.array(checks_only)
    rest = np.flatnonzero(is_usable & ~is_held)
    order = np.random.default_rng(0).permutation(len(rest))
    is_held[rest] = hold_out(photos.take(rest), math.ceil(_HELD_OUT * len(rest)), order)
    return photos.take(np.flatnonzero(is_usable & ~is_held)), photos.take(np.flatnonzero(is_usable & is_held))
