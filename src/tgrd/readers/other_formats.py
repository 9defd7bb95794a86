"""Text formats of well-known datasets that are not read, told by a row so that a refusal can name them."""

import re
from pathlib import Path

from tgrd.common.errors import UserError
from tgrd.readers.tree import peek

_NUMBER, _NAME = r"-?\d+(\.\d*)?", r"[^\W\d][^\d,]*"
_ROWS = {  # a whole row of each, and what it holds
    r"(\d+,){4}[01],\d\d?,[012],[012],?": "VisDrone's format (x,y,width,height,score,class,…)",
    rf"(\d+, ?)(-?\d+, ?)({_NUMBER}, ?){{6,7}}{_NUMBER}": "MOT's or VisDrone's format for videos",
    rf"({_NUMBER} ){{8}}{_NAME}( \d)?|imagesource:.*|gsd:.*": "DOTA's format (four corners and a class)",
    rf"{_NAME}( {_NUMBER}){{14,15}}": "KITTI's format (a class name and 14 numbers)",
    rf"{_NAME}( {_NUMBER}){{4}}": "the format of Open Images' toolkit (a class name, then corners)",
    r"ImageID,Source,LabelName,.*|[\da-f]{16},\w+,/m/.*": "Open Images' format (ImageID,Source,LabelName,…)",
}


class OtherFormat(UserError):
    """The whole dataset is in a format that is not read, so leaving out an image is no cure."""


def refuse_other_format(path: Path) -> None:
    """Raise OtherFormat if the file's first row is of one of these formats."""
    rows = peek(path, 1024).decode(errors="replace").lstrip("\ufeff").strip().splitlines()
    for pattern, title in _ROWS.items():
        if rows and re.fullmatch(pattern, " ".join(rows[0].split())):
            raise OtherFormat(
                f"{path} looks like {title}, which tgrd does not read. "
                "Convert the dataset to COCO, YOLO or Pascal VOC."
            ) from None
