"""Any model, join or graft as one ONNX graph, from an image's pixels to its final boxes."""

import io
import json
import warnings
from pathlib import Path

import torch

from tgrd.common.errors import UserError
from tgrd.common.files import atomic
from tgrd.detectors.base import Teacher
from tgrd.exporting.extras import OUTPUTS
from tgrd.exporting.foreign.pixels import OPSET
from tgrd.exporting.foreign.splicing import spliced
from tgrd.exporting.graph import (
    MAX_DETECTIONS,
    SCORE_THRESHOLD,
    Graph,
    input_size,
    is_all_yolo,
    scales_itself,
)
from tgrd.merging.models.grafted import heads_of

_OPSET = 17
_OUTPUTS = ["boxes", "scores", "labels"]
_EXTRA_OUTPUTS = {
    "masks": "masks [D, height, width] bool, the filled box for a class that has none",
    "keypoints": "keypoints [D, K, 3] as x, y, confidence, all 0 for a class that has none",
    "rotated_boxes": "rotated_boxes [D, 5] as centre x, centre y, width, height, clockwise radians",
}
_TRACED_SHAPE = (150, 200, 3)  # any will do that needs padding


def write_onnx(detector: Teacher, path: Path, max_detections: int = MAX_DETECTIONS) -> None:
    """The graph takes any height and width. Its metadata holds the class names and how to feed it."""
    try:
        import onnx
    except ImportError:
        raise UserError("ONNX is not installed. Install it with: pip install onnx onnxruntime") from None
    traced, names = io.BytesIO(), [*_OUTPUTS, *_extra_outputs(detector)]
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The tracing exporter: it takes seconds, and keeps the lengths that depend on the data symbolic.
        torch.onnx.export(
            Graph(detector, max_detections).cpu().eval(),
            (torch.zeros(_TRACED_SHAPE, dtype=torch.uint8),),
            traced,  # type: ignore[arg-type]
            input_names=["image"],
            output_names=names,
            dynamic_axes={"image": {0: "height", 1: "width"}}
            | {
                name: {0: "detections"} | ({1: "height", 2: "width"} if name == "masks" else {})
                for name in names
            },
            opset_version=OPSET if scales_itself(detector) and not is_all_yolo(detector) else _OPSET,
            dynamo=False,
        )
    model = spliced(onnx.load_from_string(traced.getvalue()))
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = 4
    onnx.helper.set_model_props(model, _metadata(detector, max_detections))
    onnx.checker.check_model(model)
    with atomic(path) as scratch:
        scratch.write_bytes(model.SerializeToString())


def _metadata(detector: Teacher, max_detections: int) -> dict[str, str]:
    shorter, longer = sorted(input_size(detector))
    scaling = f"resized bilinearly by min({shorter} / shorter side, {longer} / longer side)"
    if scales_itself(detector):
        scaling = "at its own size: the graph scales it for each network"
    return {
        "family": detector.spec.family,
        "classes": json.dumps(detector.classes),
        "image_size": json.dumps([shorter, longer]),
        "smoothed": json.dumps(heads_of(detector)[0].spec.family != "yolo"),  # as Pillow resizes
        "input": f"image: uint8 RGB [height, width, 3], not padded or normalised, {scaling}",
        "scales_itself": json.dumps(scales_itself(detector)),
        "output": "boxes [D, 4] as x1, y1, x2, y2 in the input's pixels; scores [D]; labels [D] as indices "
        f"into classes; after NMS, best first, scores over {SCORE_THRESHOLD}, D at most {max_detections}"
        + "".join(f"; {_EXTRA_OUTPUTS[name]}" for name in _extra_outputs(detector)),
        "max_detections": json.dumps(max_detections),
        "tasks": json.dumps(detector.tasks),
    }


def _extra_outputs(detector: Teacher) -> list[str]:
    tasks = {head.task for head in heads_of(detector)}
    return [name for task, name in OUTPUTS.items() if task in tasks]
