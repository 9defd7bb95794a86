"""A dataset's zip, unpacked into one new folder that no entry can leave."""

import lzma
import os
import re
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tgrd.common.errors import UserError
from tgrd.common.progress import progress
from tgrd.common.text import MAX_DEPTH, refuse_lfs_pointer, within_memory
from tgrd.data.dataset import Dataset
from tgrd.data.images import is_leftover, name_bytes
from tgrd.readers.tree import peek, portable
from tgrd.readers.zip_names import ENCRYPTED, entry_names

MAX_ENTRIES = 500_000
MAX_UNPACKED_BYTES = 64 << 30
MAX_RATIO = 100  # of the unpacked size to the zip's own, past _ANY_RATIO_BYTES
_ANY_RATIO_BYTES = 64 << 20
SCRATCH_PREFIX = ".unpacked-"

_BY_HAND = "Unpack it yourself, and give the folder."
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, OverflowError)


def is_zip(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def folder_for(path: Path, parent: Path) -> Path:
    """Return where a zip is unpacked. It keeps the zip's name, which may be a split's."""
    folder = parent / (path.stem.strip(". ") or "dataset")
    if os.path.lexists(folder):
        raise UserError(
            f"{folder} exists, so {path} is not unpacked there. Remove it, or choose another folder."
        )
    return folder


def moved(dataset: Dataset, old: Path, new: Path) -> Dataset:
    """Return the dataset once its folder has been renamed."""
    paths = dataset.paths()
    files = [new / path.relative_to(old) if path.is_relative_to(old) else path for path in paths]
    return replace(dataset, files=np.array([name_bytes(file) for file in files], dtype=bytes))


def unpack(path: Path, parent: Path) -> Path:
    """Unpack into a new folder in `parent`, named like the zip, whole or not at all. Return that folder."""
    folder = folder_for(path, parent)
    refuse_lfs_pointer(peek(path, 64), path)
    try:
        with within_memory(path), zipfile.ZipFile(path) as archive:
            entries = _checked(archive, path)
            with _scratch(parent) as scratch:
                if sum(entry.file_size for entry in entries.values()) > shutil.disk_usage(scratch).free:
                    raise UserError(f"{path} does not fit on the disk of {parent} once unpacked. Make room.")
                (scratch / "all").mkdir()
                for name, entry in progress(entries.items(), "unpacking"):
                    _extract(archive, entry, scratch / "all" / name, path)
                (scratch / "all").rename(folder)
    except NotImplementedError as error:
        raise UserError(f"{path} is packed in a way that is not supported ({error}). {_BY_HAND}") from None
    except _DAMAGE as error:
        raise UserError(
            f"{path} is not a zip, or is cut short or damaged ({error}). Download it again."
        ) from None
    except OSError as error:
        raise UserError(
            f"{path} cannot be unpacked in {parent}: {error.strerror or error}. {_BY_HAND}"
        ) from None
    return folder


@contextmanager
def unpacked(path: Path, parent: Path | None) -> Iterator[Path]:
    """Give a dataset's own path or, for a zip, a copy that lasts as long as the block. Errors name the zip.

    The copy is under `parent`, or with None among the system's temporary files.
    """
    if not is_zip(path):
        yield path
        return
    with _scratch(parent) as scratch:
        folder = unpack(path, scratch)
        try:
            yield folder
        except UserError as error:
            raise UserError(str(error).replace(str(folder), str(path))) from None


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    """Make a folder that git and DVC ignore. It goes afterwards, as do folders made only to hold it."""
    parent = parent and Path(os.path.realpath(parent))
    made = [folder for folder in (parent, *parent.parents) if not folder.exists()] if parent else []
    try:
        if parent:
            parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".tmp", SCRATCH_PREFIX, parent, ignore_cleanup_errors=True) as name:
            yield Path(name)
    finally:
        for folder in made:
            with suppress(OSError):
                folder.rmdir()


def _checked(archive: zipfile.ZipFile, path: Path) -> dict[str, zipfile.ZipInfo]:
    """Return the entries to unpack, by their paths.

    zipfile gives no more of an entry than its declared size.
    """
    if len(archive.filelist) > MAX_ENTRIES:
        raise UserError(f"{path} has more entries than the limit of {MAX_ENTRIES:,}. {_BY_HAND}")
    entries: dict[str, zipfile.ZipInfo] = {}
    for entry, name in zip(archive.filelist, map(portable, entry_names(archive)), strict=True):
        parts = [part for part in name.split("/") if part not in ("", ".")]
        if not parts:
            continue
        if name.startswith("/") or any(re.match(r"[A-Za-z]:|\.\.[. ]*$", part) for part in parts):
            raise UserError(
                f"{path}: the entry {name!r:.200} would leave its folder. Pack the dataset again."
            )
        # DVC would take a pipeline or a .dvc file among the data for one of the project's.
        if name.endswith(("/", ".dvc", "dvc.yaml", "dvc.lock")) or any(map(is_leftover, parts)):
            continue
        if stat.S_ISLNK(entry.external_attr >> 16):
            raise UserError(f"{path}: the entry {name!r:.200} is a link. Pack the file itself.")
        if entry.flag_bits & ENCRYPTED:
            raise UserError(f"{path} needs a password. {_BY_HAND}")
        if len(parts) > MAX_DEPTH:
            raise UserError(f"{path} has folders nested past the limit of {MAX_DEPTH} levels. {_BY_HAND}")
        if entries.setdefault("/".join(parts), entry).CRC != entry.CRC:
            raise UserError(f"{path} has two different entries named {name!r:.200}. Pack the dataset again.")
    size = sum(entry.file_size for entry in entries.values())
    if size > MAX_UNPACKED_BYTES:
        raise UserError(
            f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB. {_BY_HAND}"
        )
    if size > max(MAX_RATIO * path.stat().st_size, _ANY_RATIO_BYTES):
        raise UserError(
            f"{path} unpacks to {size >> 20:,} MiB, past the limit of {MAX_RATIO} times its own size. "
            "If you trust it, unpack it yourself and give the folder."
        )
    return entries


def _extract(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, target: Path, path: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with archive.open(entry) as source, target.open("xb") as file:
            shutil.copyfileobj(source, file)
    except (FileExistsError, NotADirectoryError):
        raise UserError(
            f"{path}: the entry {entry.filename!r:.200} clashes with another. Pack the dataset again."
        ) from None
