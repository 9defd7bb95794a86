"""Find objects in images; write drawn images and COCO results."""

import argparse
import operator
import os
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tgrd.commands.preset_options import add_skip_bad
from tgrd.common.errors import UserError

_KEPT, _DRAWN = 0.05, 0.3
_MARK = b"Drawn by tgrd predict"  # a drawing's JPEG comment
_KEYS = {"image_id", "category_id", "bbox", "score", "file_name", "category_name"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="a model file, a Hugging Face folder or hf:OWNER/NAME"
    )
    parser.add_argument("inputs", metavar="IMAGE_OR_FOLDER", type=Path, nargs="+")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, default=Path("predictions"), help="default: %(default)s"
    )
    parser.add_argument(
        "--threshold", type=float, help=f"the least score; default: {_KEPT} for results, {_DRAWN} for drawing"
    )
    parser.add_argument(
        "--ids", metavar="GT.json", type=Path, help="use this COCO file's ids, as `tgrd score` needs"
    )
    parser.add_argument(
        "--max-detections", metavar="N", type=int, default=100, help="in one image; default: %(default)s"
    )
    parser.add_argument(
        "--image-size", metavar="PIXELS", type=int, help="the longer side; default: the model's own"
    )
    parser.add_argument("--names", metavar="NAME", nargs="+", help="the classes of a file that has no names")
    parser.add_argument(
        "--alias", metavar="OLD=NEW", type=_alias, action="append", default=[], help="rename a class"
    )
    parser.add_argument("--classes", metavar="NAME", nargs="+", help="keep only these, by their new names")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
    add_skip_bad(parser)


def _alias(text: str) -> tuple[str, str]:
    old, _, new = text.partition("=")
    if not old or not new:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form OLD=NEW")
    return old, new


def run(args: argparse.Namespace) -> None:
    from tgrd.api import load
    from tgrd.common.files import atomic, protect_inputs, protect_others, write_json
    from tgrd.common.progress import progress
    from tgrd.data.drawing import draw
    from tgrd.data.images import open_rgb
    from tgrd.detectors.base import Picture

    results_file, drawn = args.out / "results.json", args.out / "drawn"
    images = _images(args.inputs, drawn)
    names = _drawn_names(images)
    protect_inputs([results_file, *(drawn / name for name in names)], [args.model, args.ids, *images])
    protect_others([results_file], _is_our_results)
    protect_others([drawn / name for name in names], _is_our_drawing)
    usable = _usable(images, args.skip_bad)
    images, names = [images[index] for index in usable], [names[index] for index in usable]
    model = load(
        args.model,
        args.device,
        names=args.names,
        aliases=dict(args.alias),
        classes=args.classes,
        image_size=args.image_size,
    )
    model.teacher.expect(images)
    image_ids: list[Any] = list(range(1, len(images) + 1))
    category_ids: dict[str, Any] = {name: number for number, name in enumerate(model.classes, start=1)}
    if args.ids:
        image_ids, category_ids = _ids_from(args.ids, images, model.classes)

    kept, shown = (_KEPT, _DRAWN) if args.threshold is None else (args.threshold, args.threshold)
    results = []
    work = list(zip(images, image_ids, names, strict=True))
    for path, image_id, name in progress(work, "predicting"):
        image = open_rgb(path)
        # At a given size, read as labelling reads, so that the results can stand in for the model there.
        seen = model.teacher.open_image(path, image.size) if args.image_size else image
        gains = (image.width / seen.width, image.height / seen.height) * 2
        found = [
            replace(one, box=tuple(map(operator.mul, one.box, gains)))
            for one in model.predict(Picture(seen, path), kept, args.max_detections)
        ]
        results += [
            {
                "image_id": image_id,
                "category_id": category_ids[one.name],
                "bbox": [
                    round(side, 3)
                    for side in (*one.box[:2], one.box[2] - one.box[0], one.box[3] - one.box[1])
                ],
                "score": round(one.score, 6),
                "file_name": os.fsencode(path).decode(errors="replace"),
                "category_name": one.name,
            }
            for one in found
            if one.name in category_ids
        ]
        sure = [one for one in found if one.score >= shown]
        picture = draw(
            image, [one.box for one in sure], [one.name for one in sure], [one.score for one in sure]
        )
        with atomic(drawn / name) as scratch:
            picture.save(scratch, "JPEG", quality=90, comment=_MARK)
    write_json(results_file, results, indent=None)
    print(f"images: {len(images):,}, drawn in {drawn}\ndetections: {len(results):,}, in {results_file}")


def _is_our_results(path: Path) -> bool:
    from tgrd.common.text import load_json

    try:
        entries = load_json(path) if path.with_name("drawn").is_dir() else None
    except UserError:
        return False
    return isinstance(entries, list) and all(isinstance(one, dict) and one.keys() == _KEYS for one in entries)


def _is_our_drawing(path: Path) -> bool:
    with path.open("rb") as file:
        return _MARK in file.read(1024)


def _usable(images: Sequence[Path], skip_bad: bool) -> list[int]:
    """The positions of the images that decode. A fault is met here, before anything is written."""
    from tgrd.common.progress import note, progress
    from tgrd.data.images import inspect_image

    usable = []
    for index, path in enumerate(progress(images, "images")):
        try:
            inspect_image(path)
            usable.append(index)
        except UserError as error:
            if not skip_bad:
                raise UserError(f"{error} To leave faulty images out, use --skip-bad.") from None
            note(f"skipped: {error}")
    if not usable:
        raise UserError("Every image is faulty, so none is left. Give JPEG, PNG or similar files.")
    return usable


def _images(inputs: Sequence[Path], drawn: Path) -> list[Path]:
    """Each image once. A folder that holds an earlier run's drawings gives only its other images."""
    from tgrd.data.images import find_images

    found: dict[str, Path] = {}
    ours = drawn.resolve()
    for given in inputs:
        if not given.exists():
            raise UserError(f"{given} does not exist. Give an image or a folder of images.")
        if given.resolve().is_relative_to(ours):
            raise UserError(f"{given} is in {drawn} and could be overwritten. Give another --out.")
        paths = find_images(given) if given.is_dir() else [given]
        paths = [path for path in paths if not path.resolve().is_relative_to(ours)]
        if not paths:
            raise UserError(f"{given} holds no image. Give a folder with JPEG, PNG or similar files.")
        for path in paths:
            found.setdefault(_absolute(path).as_posix(), path)
    return list(found.values())


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))


def _drawn_names(images: Sequence[Path]) -> list[Path]:
    """Each image's path below the folder common to all, as a JPEG, numbered where two would be one file."""
    root = os.path.commonpath([_absolute(path).parent for path in images])
    names: dict[str, Path] = {}
    for path in images:
        name, copy = _absolute(path).relative_to(root).with_suffix(".jpg"), 1
        while str(name).casefold() in names:
            copy += 1
            name = name.with_stem(f"{path.stem}-{copy}")
        names[str(name).casefold()] = name
    return list(names.values())


def _ids_from(path: Path, images: Sequence[Path], classes: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    """Classes are matched by name, and an image by the longest ending that its path shares with one entry."""
    from tgrd.common.progress import note
    from tgrd.readers.coco.annotations import read_annotations

    truth = read_annotations(path)
    category_ids = dict(zip(truth.classes, truth.category_ids, strict=True))
    if unknown := [name for name in classes if name not in category_ids]:
        if len(unknown) == len(classes):
            raise UserError(
                f"{path} has none of the model's classes ({', '.join(classes)}). Check the names."
            )
        note(f"note: {path} lacks these classes, so the results leave them out: {', '.join(unknown)}")
    by_ending: dict[tuple[str, ...], list[int]] = {}
    for index in range(len(truth)):
        for ending in _endings(truth.path(index)):
            by_ending.setdefault(ending, []).append(index)
    owners: dict[int, Path] = {}
    for image in images:
        fits = next((by_ending[ending] for ending in _endings(_absolute(image)) if ending in by_ending), [])
        if len(fits) != 1:
            raise UserError(
                f"{path} has {len(fits) or 'no'} images named like {image}. Give the images that it lists, "
                "in the folders that it names."
            )
        if owners.setdefault(fits[0], image) != image:
            raise UserError(f"{owners[fits[0]]} and {image} are the same image of {path}. Give one of them.")
    if len(owners) < len(truth):
        note(f"note: {len(truth) - len(owners):,} images of {path} were not given; they will score as missed")
    return [truth.image_id(index) for index in owners], category_ids


def _endings(path: Path) -> list[tuple[str, ...]]:
    """Longest first."""
    parts = tuple(unicodedata.normalize("NFC", str(path)).replace("\\", "/").split("/"))
    return [parts[start:] for start in range(len(parts))]
