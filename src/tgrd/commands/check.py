"""Read a dataset, and report its splits, classes, boxes and repairs."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tgrd.commands.preset_options import add_skip_bad
from tgrd.common.errors import UserError

if TYPE_CHECKING:
    from tgrd.readers.source import Source

_ELSEWHERE = "Choose another folder."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="The dataset's folder, zip or label file.")
    parser.add_argument(
        "--images", type=Path, metavar="DIR", help="The folder of images, if they lie elsewhere."
    )
    parser.add_argument(
        "--format",
        default="auto",
        help="The format to read, such as coco or yolo, or images to read no labels. By default it is "
        "detected.",
    )
    parser.add_argument("--json", action="store_true", help="Print the report as JSON.")
    parser.add_argument(
        "--write-coco",
        type=Path,
        metavar="DIR",
        help="Write what was read as COCO files, named DIR/SPLIT.json.",
    )
    add_skip_bad(parser)


def run(args: argparse.Namespace) -> None:
    from tgrd.readers.archive import unpacked
    from tgrd.readers.duplicates import find_leaks

    scratch = args.write_coco or (Path("data") if Path("dvc.yaml").is_file() else None)
    with unpacked(args.path, scratch) as path:
        source = _read(path, args)
        leaks = find_leaks(source.splits)
        source.warnings.extend(leak.warning() for leak in leaks if leak.images > leak.identical)
        if args.write_coco:
            _write(source, args)
    report = source.as_json() | {"leaks": [vars(leak) for leak in leaks]}
    text = json.dumps(report, indent=1) if args.json else source.summary() + _table(report)
    copy, original = (json.dumps(str(each))[1:-1] if args.json else str(each) for each in (path, args.path))
    encoding = sys.stdout.encoding or "utf-8"  # not every terminal has every letter
    print(text.replace(copy, original).encode(encoding, "backslashreplace").decode(encoding))


def _read(path: Path, args: argparse.Namespace) -> "Source":
    from tgrd.readers.settle import ImagesNotFound
    from tgrd.readers.source import read_source

    options = {"images": args.images, "format": args.format, "skip_bad": args.skip_bad}
    try:
        return read_source(path, **options)
    except ImagesNotFound as error:
        # Labels with no images at all can still be checked; a dataset with some of them is broken.
        try:
            source = read_source(path, verify=False, **options)
        except UserError:
            raise error from None
        if args.images or any(dataset.digests.any() for dataset in source.splits.values()):
            raise
        source.warnings.append("No image was found. To check them too, or to train, give the images folder.")
        return source


def _write(source: "Source", args: argparse.Namespace) -> None:
    """File names are relative to the images folder if one was given, else to the written file."""
    from tgrd.common.files import protect_inputs, protect_others
    from tgrd.common.progress import note
    from tgrd.data.coco_writer import is_untouched_copy, write_coco
    from tgrd.readers.archive import folder_for, moved

    folder, base = args.write_coco, args.images or args.write_coco
    targets = {split: folder / f"{split}.json" for split in source.splits}
    protect_others(targets.values(), is_untouched_copy, _ELSEWHERE)
    protect_inputs(targets.values(), [args.path], _ELSEWHERE)
    splits = source.splits
    if source.path != args.path and not args.images:  # a zip's images are kept, as the files name them
        kept = folder_for(args.path, folder)
        source.path.rename(kept)
        splits = {split: moved(dataset, source.path, kept) for split, dataset in splits.items()}
        note(f"unpacked {args.path} as {kept}")
    for split, target in targets.items():
        write_coco(splits[split], target, base, signed=True)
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
