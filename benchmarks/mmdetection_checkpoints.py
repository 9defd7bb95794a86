"""Checkpoints that MMEngine or MMDetection saved, read by tgrd, against MMDetection's own results.

Run it in the environment that benchmarks/mmdetection.py describes:

    python -m benchmarks.mmdetection_checkpoints zoo      # every config of the four families, drawn weights
    python -m benchmarks.mmdetection_checkpoints train    # short trainings on drawn shapes, and both APs
    python -m benchmarks.mmdetection_checkpoints record   # write the figures that the tests compare with
"""

import argparse
import contextlib
import io
import json
import re
import tempfile
from pathlib import Path

import torch

from benchmarks import mmdetection_models as theirs
from tests.importing import mmdetection_files as files
from tgrd.cli import main as tgrd
from tgrd.common.errors import UserError
from tgrd.config.society import Generated
from tgrd.data.shapes import class_list, generate
from tgrd.importing.any import load_teacher
from tgrd.importing.mmdetection.config_text import parse_config
from tgrd.importing.mmdetection.design import read_design
from tgrd.importing.mmdetection.settings import Unsupported

BEST = 20  # boxes that are compared
PLAIN_FCOS = "fcos/fcos_r50-caffe_fpn_gn-head_1x_coco"
# Each case's published config, its ResNet's depth, and what a user might change in it.
CASES = {
    **{family: (family, 18, {}) for family in theirs.CONFIGS},
    "fcos_caffe": (PLAIN_FCOS, 50, {}),
    "retinanet_changed": (
        "retinanet",
        18,
        {
            "neck": {"add_extra_convs": "on_output", "relu_before_extra_convs": True, "start_level": 0},
            "bbox_head.stacked_convs": 2,
            "bbox_head.anchor_generator": {"strides": [4, 8, 16, 32, 64], "ratios": [0.4, 1.5]},
            "bbox_head.bbox_coder.target_stds": [0.1, 0.2, 0.3, 0.4],
            "test_cfg.nms.iou_threshold": 0.3,
        },
    ),
    "faster_rcnn_changed": (
        "faster_rcnn/faster-rcnn_r50-caffe_fpn_1x_coco",
        18,
        {
            "rpn_head.anchor_generator.scales": [3, 8],
            "roi_head.bbox_head.reg_class_agnostic": True,
            "roi_head.bbox_head.bbox_coder.target_stds": [0.05, 0.05, 0.1, 0.1],
        },
    ),
}


def runnable(config, classes, scale):
    """Set the classes and the size of the images, and use torchvision's RoIAlign."""
    model = config.model
    model.backbone.init_cfg = None
    (model.roi_head.bbox_head if "roi_head" in model else model.bbox_head).num_classes = classes
    if "roi_head" in model:
        model.roi_head.bbox_roi_extractor.roi_layer.use_torchvision = True
        model.test_cfg.rpn.update(nms_pre=100, max_per_img=100)
    config.test_dataloader.dataset.pipeline[1].scale = scale
    return config


def narrowed(config, depth, width=64):
    model, widths = config.model, {"in_channels": width, "feat_channels": width}
    model.backbone.depth, model.neck.out_channels = depth, width
    model.neck.in_channels = [(64 if depth < 50 else 256) << stage for stage in range(4)]
    model.get("rpn_head", model.get("bbox_head")).update(widths)
    if "roi_head" in model:
        model.roi_head.bbox_roi_extractor.out_channels = width
        model.roi_head.bbox_head.update(in_channels=width, fc_out_channels=width)
    return config


def compare(config, folder):
    """Return the config's text, the drawn weights, MMDetection's best boxes, and their gap to tgrd's."""
    from mmcv.transforms import Compose
    from mmdet.registry import MODELS
    from mmengine import Config

    text = Config({key: config[key] for key in ("model", "test_dataloader")}).pretty_text
    model = MODELS.build(config.model).eval()
    weights = files.lively_weights(model.state_dict(), text)
    model.load_state_dict(weights)
    files.image().save(folder / "image.png")
    steps = [step for step in config.test_dataloader.dataset.pipeline if step.type != "LoadAnnotations"]
    sample = Compose(steps)({"img_path": str(folder / "image.png"), "img_id": 0})
    with torch.no_grad():
        found = model.test_step({key: [value] for key, value in sample.items()})[0].pred_instances
    wanted = torch.cat([found.labels[:, None], found.scores[:, None], found.bboxes], 1)[:BEST]
    ours = files.rows_of(load_teacher(files.save(folder / "model.pth", None, text, weights)))
    assert len(wanted) == BEST
    return text, weights, wanted, (wanted[:, None] - ours).abs().amax(2).amin(1).max().item()


def record(folder):
    cases = {}
    for case, (name, depth, changes) in CASES.items():
        config = runnable(narrowed(theirs.read_config(name), depth), len(files.CLASSES), files.SIZE)
        config.merge_from_dict({f"model.{key}": value for key, value in changes.items()})
        text, weights, best, gap = compare(config, folder)
        print(f"{case:22}largest gap {gap:.1e}", flush=True)
        own = {name: tensor for name, tensor in weights.items() if not name.startswith("backbone.")}
        cases[case] = {
            "config": re.sub(r"\n +", "", text),
            "backbone": f"resnet{depth}",
            "shapes": {name: list(tensor.shape) for name, tensor in own.items()},
            "best": [[round(value, 5) for value in row] for row in best.tolist()],
        }
    text = re.sub(r"\[\n[^][]*\]", lambda row: json.dumps(json.loads(row[0])), json.dumps(cases, indent=1))
    files.RECORD.write_text(text + "\n", encoding="utf-8")


def zoo(folder):
    """A config is run unless one with the same design has been."""
    seen, read, total = [], 0, 0
    for family in theirs.CONFIGS:
        for path in sorted((theirs.configs_folder() / family).glob("*.py")):
            config = theirs.read_config(f"{family}/{path.stem}")
            if "model" not in config:
                continue
            total += 1
            try:
                design = read_design(parse_config(config.pretty_text))
                if design.differences:
                    print(f"{path.stem}: read with a warning of {design.differences[0]}", flush=True)
                elif design not in seen:
                    gap = compare(runnable(config, len(files.CLASSES), files.SIZE), folder)[-1]
                    print(f"{path.stem}: largest gap in a label, a score or a pixel {gap:.1e}", flush=True)
                    seen.append(design)
                read += 1
            except (Unsupported, UserError) as error:
                print(f"{path.stem}: refused for {error}", flush=True)
    print(f"{read} of {total} configs are read, and {len(seen)} designs were run")


def train(folder, steps=150):
    """The images are 96 pixels wide and are enlarged, as COCO's are."""
    from mmengine.runner import Runner

    shapes = Generated(train=600, val=200, forms=2, colours=2)
    generate(shapes, folder)
    for path in folder.glob("annotations/*.json"):  # MMDetection needs these optional keys
        content = json.loads(path.read_text(encoding="utf-8"))
        for box in content["annotations"]:
            box.update(area=box["bbox"][2] * box["bbox"][3], iscrowd=0)
        path.write_text(json.dumps(content | {"info": {}}), encoding="utf-8")
    metainfo = {"classes": tuple(" ".join(pair) for pair in class_list(shapes))}
    truth = str(folder / "annotations/instances_val.json")
    for name in (*theirs.CONFIGS, PLAIN_FCOS):
        config = runnable(narrowed(theirs.read_config(name), 18), len(metainfo["classes"]), (128, 128))
        config.model.backbone.update(frozen_stages=-1, norm_eval=False, norm_cfg={"type": "BN"})
        if name == "faster_rcnn":
            config.model.train_cfg.rcnn.sampler.num = 32
        config.train_dataloader.dataset.pipeline[2].scale = (128, 128)
        for loader, split in ((config.train_dataloader, "train"), (config.test_dataloader, "val")):
            loader.update(batch_size=4, num_workers=0, persistent_workers=False)
            loader.dataset.update(data_root=str(folder), data_prefix={"img": split}, metainfo=metainfo)
            loader.dataset.ann_file = f"annotations/instances_{split}.json"
        config.update(val_cfg=None, val_dataloader=None, val_evaluator=None, log_level="ERROR")
        config.test_evaluator.update(ann_file=truth, outfile_prefix=str(folder / "theirs"))
        config.work_dir, config.randomness = str(folder / Path(name).name), {"seed": 0}
        config.train_cfg.max_epochs = epochs = max(1, 4 * steps // shapes.train)
        config.optim_wrapper = {"optimizer": {"type": "AdamW", "lr": 1e-3}}
        config.param_scheduler = [{"type": "CosineAnnealingLR", "by_epoch": False, "T_max": steps}]
        with contextlib.redirect_stdout(io.StringIO()):
            runner = Runner.from_cfg(config)
            runner.train()
            runner.test()
            out = Path(config.work_dir)
            checkpoint = out / f"epoch_{epochs}.pth"
            tgrd(
                ["predict", str(checkpoint), str(folder / "val"), "--ids", truth, "--out", str(out / "found")]
            )
        aps = [ap_of(truth, path) for path in (folder / "theirs.bbox.json", out / "found/results.json")]
        print(f"{Path(name).name}: AP {aps[0]:.2f} in MMDetection, {aps[1]:.2f} in tgrd", flush=True)


def ap_of(truth, results):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        tgrd(["score", truth, str(results), "--json"])
    return json.loads(printed.getvalue())["AP"]


def main():
    jobs = {"zoo": zoo, "train": train, "record": record}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the files in this folder")
    args = parser.parse_args()
    theirs.import_without_compiled_part()
    with tempfile.TemporaryDirectory() as scratch:
        jobs[args.job](args.keep or Path(scratch))


if __name__ == "__main__":
    main()
