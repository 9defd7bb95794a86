"""The photos of `--background`, which show none of the classes being added."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import note
from tgrd.data.dataset import Dataset, concatenate
from tgrd.projects.choose import as_parameter
from tgrd.readers.source import read_source

_EVERY = 5  # one photo in this many is held out


def background_parameter(path: Path, project: Path) -> str:
    """Check a folder of photos, and return it as params.yaml names it."""
    if not path.is_dir():
        raise UserError(f"--background: {path} is no folder. Name a folder of photos.")
    if project.resolve().is_relative_to(path.resolve()):
        raise UserError(f"The project {project} would lie inside the photos {path}. Put it elsewhere.")
    read_source(path)
    return as_parameter(path, project)


def read_backgrounds(folders: Sequence[str], added: Sequence[str]) -> tuple[Dataset | None, Dataset | None]:
    """Return the photos to train on and those to check on. Any with a label of an added class is left out."""
    if not folders:
        return None, None
    photos = concatenate([split for folder in folders for split in read_source(Path(folder)).splits.values()])
    if (is_shown := photos.has_instance(added)).any():
        note(
            f"warning: {is_shown.sum()} background photos are labelled with an added class, and are not used."
        )
    usable = np.flatnonzero(~is_shown)
    return photos.take(np.delete(usable, np.s_[::_EVERY])), photos.take(usable[::_EVERY])
