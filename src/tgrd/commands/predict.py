"""Find objects in images and videos, draw them, and write them as JSON."""

import argparse
from fractions import Fraction
from pathlib import Path

from tgrd.commands.preset_options import add_pairs, add_skip_bad
from tgrd.common.errors import UserError

_KEPT, _DRAWN = 0.05, 0.3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", type=Path, help="A model's file, a Hugging Face folder or hf:OWNER/NAME."
    )
    parser.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help="Images, videos or folders.")
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        default=Path("predictions"),
        help="The folder to write to. The default is %(default)s.",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        help=f"The least score. By default it is {_KEPT} for the results and {_DRAWN} for the drawings.",
    )
    parser.add_argument(
        "--ids",
        metavar="GT.json",
        type=Path,
        help="Number the images and classes as this COCO file does, which `tgrd score` needs.",
    )
    parser.add_argument(
        "--max-detections",
        metavar="N",
        type=int,
        default=100,
        help="The most detections in one image or frame. The default is %(default)s.",
    )
    parser.add_argument(
        "--image-size",
        metavar="PIXELS",
        type=int,
        help="Scale each image's longer side to this. The default is the model's own size.",
    )
    parser.add_argument(
        "--fps",
        metavar="RATE",
        type=_rate,
        help="The videos' true frames a second, such as 10 or 30000/1001. The default is what each file "
        "states.",
    )
    add_names(parser)
    add_pairs(parser, "--alias", "OLD=NEW", "Rename a class. You can repeat it.")
    parser.add_argument(
        "--classes", metavar="NAME", nargs="+", help="Keep only these classes, by their new names."
    )
    parser.add_argument(
        "--device", default="auto", help="One of cpu, cuda, cuda:N and mps. The default is the best one here."
    )
    add_skip_bad(parser)


def add_names(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--names",
        metavar="NAME",
        nargs="+",
        help="The model's class names in their order, or a file that lists them, such as data.yaml.",
    )


def _rate(text: str) -> Fraction:
    try:
        rate = Fraction(text)
    except (ValueError, ZeroDivisionError):
        rate = Fraction(0)
    if not Fraction(1, 1000) <= rate <= 10_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate from 0.001 to 10000 frames a second")
    return rate.limit_denominator(10_000)


def run(args: argparse.Namespace) -> None:
    from tgrd.api import load
    from tgrd.common.files import protect_inputs
    from tgrd.common.progress import note
    from tgrd.predicting import images, videos
    from tgrd.predicting.inputs import find_inputs
    from tgrd.predicting.predictor import Predictor
    from tgrd.predicting.video.library import has_pyav

    inputs = find_inputs(args.inputs, args.out / "drawn", animations_as_videos=not args.ids and has_pyav())
    image_files, video_files = inputs.images, inputs.videos
    if args.fps and not video_files:
        note("note: --fps is not used, since there is no video to predict.")
    if args.ids and video_files:
        raise UserError(f"--ids numbers images, and {video_files[0]} is a video. Predict it without --ids.")
    image_jobs, video_jobs = images.plan(image_files, args.out), videos.plan(video_files, args.out)
    outputs = [output for job in (*image_jobs, *video_jobs) for output in (job.drawn, job.results)]
    protect_inputs(dict.fromkeys(outputs), [args.model, args.ids, *image_files, *video_files])
    image_jobs, video_jobs = images.check(image_jobs, args.skip_bad), videos.check(video_jobs, args.skip_bad)
    if not image_jobs and not video_jobs:
        raise UserError("Every file is faulty, so none is left. Give JPEG, PNG, MP4 or similar files.")
    model = load(
        args.model,
        args.device,
        names=args.names,
        aliases=dict(args.alias),
        classes=args.classes,
        image_size=args.image_size,
    )
    kept, drawn = (_KEPT, _DRAWN) if args.threshold is None else (args.threshold, args.threshold)
    predictor = Predictor(model, kept, drawn, args.max_detections, reads_scaled=bool(args.image_size))
    if image_jobs:
        print(images.predict(predictor, image_jobs, args.ids))
    for job in video_jobs:
        print(videos.predict(predictor, job, args.fps), flush=True)
    print(inputs.account({job.source for job in (*image_jobs, *video_jobs)}))
