"""Write a model that runs without tgrd, and check that it finds the same objects."""

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from tgrd.commands.predict import add_names
from tgrd.common.errors import UserError

if TYPE_CHECKING:
    from tgrd.detectors.base import Teacher

_SUFFIXES = {"onnx": ".onnx", "ultralytics": ".pt", "torchvision": ".pth"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="Any model that `tgrd predict` takes.")
    parser.add_argument(
        "--format", required=True, choices=_SUFFIXES, help="The library that will run the file."
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="The file to write. By default it has the model's name, in this folder.",
    )
    parser.add_argument(
        "--max-detections",
        metavar="N",
        type=int,
        help="The most detections that the file gives for an image, for all its models together. The default "
        "is 100.",
    )
    parser.add_argument(
        "--images",
        metavar="PATH",
        type=Path,
        nargs="+",
        default=[],
        help="Check the file on a few of these images, or of those in these folders. The default is sample "
        "photos of people.",
    )
    add_names(parser)


def run(args: argparse.Namespace) -> None:
    from tgrd.common.files import protect_inputs
    from tgrd.common.progress import note
    from tgrd.exporting.to_torchvision import recipe_file
    from tgrd.importing.any import load_teacher
    from tgrd.readers.class_names import class_names

    if args.max_detections is not None and args.format == "ultralytics":
        raise UserError(
            "An Ultralytics file holds no --max-detections. Give max_det when you predict with it."
        )
    if args.max_detections is not None and args.max_detections < 1:
        raise UserError(f"--max-detections is {args.max_detections}. Give 1 or more.")
    images = _images_in(args.images)
    model = load_teacher(args.model, names=args.names and class_names(args.names))
    out = args.out or Path(args.model.stem + _SUFFIXES[args.format])
    written = [out, recipe_file(out)] if args.format == "torchvision" and out.name else [out]
    for path in written:
        if path.is_dir():
            raise UserError(f"{path} is a folder. Give --out the name of a file.")
        protect_inputs([path], [args.model, *images, *map(Path, args.names or ())])
        if path.exists() and not args.out:
            raise UserError(f"{path} exists. Name it with --out to replace it, or give another name.")
    export = {"onnx": _as_onnx, "ultralytics": _for_ultralytics, "torchvision": _for_torchvision}[args.format]
    for finding in export(model, out, images, args):
        note(finding)
    print(*written, sep="\n")


def _images_in(paths: Sequence[Path]) -> list[Path]:
    from tgrd.data.images import find_images, inspect_image

    images = []
    for path in paths:
        if not path.is_dir():
            inspect_image(path)
        elif not (found := find_images(path)):
            raise UserError(f"--images: {path} holds no image. Give a folder of JPEG or PNG files.")
        images += found if path.is_dir() else [path]
    return images


def _as_onnx(model: "Teacher", out: Path, images: Sequence[Path], args: argparse.Namespace) -> list[str]:
    from tgrd.exporting.checking import check_export, load_onnx
    from tgrd.exporting.graph import MAX_DETECTIONS, scales_itself
    from tgrd.exporting.to_onnx import write_onnx

    write_onnx(model, out, args.max_detections or MAX_DETECTIONS)
    feeding = [f"Give {out.name} each image at its own size: it scales the image for each model."]
    if not find_spec("onnxruntime"):
        findings = [f"warning: {out.name} was NOT COMPARED with the model. For that: pip install onnxruntime"]
    else:
        findings = check_export(load_onnx(out), model, images)
    return findings + feeding * scales_itself(model)


def _for_torchvision(
    model: "Teacher", out: Path, images: Sequence[Path], args: argparse.Namespace
) -> list[str]:
    from tgrd.detectors.base import Detector
    from tgrd.exporting.checking import check_export, load_torchvision
    from tgrd.exporting.graph import MAX_DETECTIONS
    from tgrd.exporting.to_torchvision import write_torchvision

    if not isinstance(model, Detector):
        raise UserError(f"{args.model} is not one network of a torchvision family. Use --format onnx.")
    write_torchvision(model, out, args.max_detections or MAX_DETECTIONS)
    return check_export(load_torchvision(out), model, images)


def _for_ultralytics(
    model: "Teacher", out: Path, images: Sequence[Path], args: argparse.Namespace
) -> list[str]:
    from tgrd.merging.checking.stock import check_stock, stock_agreement, stock_warnings
    from tgrd.merging.models.stock_file import write_ultralytics
    from tgrd.merging.models.stock_limits import ONNX_ADVICE, onnx_command

    write_ultralytics(model, out)
    stock = check_stock(out, model, images=images)
    if not stock["images"]:
        raise UserError(f"{stock['notes'][0]} Use --format onnx.")
    warnings = [f"warning: {line}" for line in stock_warnings(stock, out.name, "--images")]
    advice = [f"{ONNX_ADVICE}\n  {onnx_command(args.model)}"] if stock["differs"] else []
    return stock_agreement(stock, out.name) + warnings + advice
