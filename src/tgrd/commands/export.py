"""Write a model that runs without this package."""

import argparse
from pathlib import Path

from tgrd.common.errors import UserError

_SUFFIXES = {"onnx": ".onnx", "ultralytics": ".pt", "torchvision": ".pth"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="any model that `tgrd predict` takes")
    parser.add_argument("--format", required=True, choices=_SUFFIXES)
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="default: MODEL's name and the format's ending, in this folder",
    )
    parser.add_argument("--names", metavar="NAME", nargs="+", help="the classes of a torchvision checkpoint")


def run(args: argparse.Namespace) -> None:
    from tgrd.common.files import protect_inputs
    from tgrd.common.progress import note
    from tgrd.detectors.base import Detector
    from tgrd.exporting.to_onnx import write_onnx
    from tgrd.exporting.to_torchvision import recipe_file, write_torchvision
    from tgrd.importing.any import load_teacher
    from tgrd.merging.models.stock_file import write_ultralytics
    from tgrd.merging.models.stock_limits import stock_limits

    model = load_teacher(args.model, names=args.names)
    out = args.out or Path(args.model.stem + _SUFFIXES[args.format])
    written = [out, recipe_file(out)] if args.format == "torchvision" and out.name else [out]
    for path in written:
        if path.is_dir():
            raise UserError(f"{path} is a folder. Give --out the name of a file.")
        protect_inputs([path], [args.model])
        if path.exists() and not args.out:
            raise UserError(f"{path} exists. Name it with --out to replace it, or give another name.")
    if args.format != "torchvision":
        (write_onnx if args.format == "onnx" else write_ultralytics)(model, out)
    elif isinstance(model, Detector):
        write_torchvision(model, out)
    else:
        raise UserError(f"{args.model} is not one network of a torchvision family. Use --format onnx.")
    if args.format == "ultralytics":
        for limit in stock_limits(model):
            note(f"warning: {limit.sentence()} With --format onnx they stay as they are.")
    print(*written, sep="\n")
