"""Downloading one of Ultralytics' official models, as Ultralytics does for a name that is no file."""

import os
import re
import shutil
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.common.progress import note
from tgrd.detectors.yolo.library import ultralytics

MIRROR_VARIABLE = "TGRD_ASSETS_URL"
_RELEASE = "https://github.com/ultralytics/assets/releases/download/v8.4.0"
_DETECTORS = re.compile(r"(yolo(v?\d)|rtdetr)[\w-]*\.pt")
_TIMEOUT_SECONDS = 30


def download_if_official(path: Path) -> None:
    """Fetch a bare name such as yolo11n.pt into the current folder, unless it is there already."""
    if os.path.lexists(path) or not _DETECTORS.fullmatch(str(path)):
        return
    if path.name not in ultralytics("utils.downloads").GITHUB_ASSETS_NAMES:
        return
    url = f"{(os.environ.get(MIRROR_VARIABLE) or _RELEASE).rstrip('/')}/{path.name}"
    note(f"{path} is no file here, so it is downloaded from {url}. Its licence is AGPL-3.0.")
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response, atomic(path) as scratch:
            with scratch.open("wb") as file:
                shutil.copyfileobj(response, file)
            if getattr(response, "length", 0):
                raise HTTPException("the connection ended early")
            with scratch.open("rb") as file:
                if file.read(2) != b"PK":  # a proxy's or a hotel's page
                    raise HTTPException("what came is not a checkpoint")
    except (OSError, HTTPException, ValueError) as error:
        raise UserError(
            f"{path} could not be downloaded from {url}: {getattr(error, 'reason', error)}. If this machine "
            f"is offline, copy the file into this folder, or set {MIRROR_VARIABLE} to a mirror."
        ) from None
