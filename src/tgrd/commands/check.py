"""Read a dataset and report its splits, classes, counts and repairs."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tgrd.common.errors import UserError

if TYPE_CHECKING:
    from tgrd.readers.source import Source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="a folder, a COCO JSON or a YOLO yaml")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the images, if they lie elsewhere")
    parser.add_argument("--format", default="auto", help="coco, yolo, voc or images (default: detect it)")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument(
        "--write-coco", type=Path, metavar="DIR", help="write what was read as DIR/SPLIT.json"
    )


def run(args: argparse.Namespace) -> None:
    from tgrd.readers.settle import ImagesNotFound
    from tgrd.readers.source import read_source

    try:
        source = read_source(args.path, images=args.images, format=args.format)
    except ImagesNotFound as error:
        # Labels with no images at all can still be checked; a dataset with some of them is broken.
        try:
            source = read_source(args.path, images=args.images, format=args.format, verify=False)
        except UserError:
            raise error from None
        if args.images or any(dataset.digests.any() for dataset in source.splits.values()):
            raise
        source.warnings.append("No image was found. To check them too, or to train, give the images folder.")
    if args.write_coco:
        _write(source, args.write_coco, args.images)
    report = source.as_json()
    text = json.dumps(report, indent=1) if args.json else source.summary() + _table(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))  # not every terminal has every letter


def _write(source: "Source", folder: Path, images: Path | None) -> None:
    """File names are relative to the images folder if one was given, else to the written file."""
    from tgrd.common.progress import note
    from tgrd.data.coco_writer import write_coco

    targets = {split: folder / f"{split}.json" for split in source.splits}
    for target in targets.values():
        if target.exists() and target.resolve().is_relative_to(source.path.resolve()):
            raise UserError(
                f"{target} is part of the dataset, and is never overwritten. Choose another folder."
            )
    for split, target in targets.items():
        write_coco(source.splits[split], target, images or folder)
        note(f"wrote {target}")


def _table(report: dict[str, Any]) -> str:
    """Boxes per class and split. Names come last, so that none can break the columns."""
    if not report["classes"]:
        return ""
    splits = report["splits"]
    rows = [[*splits, "class"]]
    rows += [
        [*(f"{counts['per_class'][name]:,}" for counts in splits.values()), name]
        for name in report["classes"]
    ]
    return "\n\n" + "\n".join("".join(f"{cell:>9}" for cell in cells) + f"  {name}" for *cells, name in rows)
