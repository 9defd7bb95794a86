"""From a batch's candidate boxes to each image's detections."""

from torch import Tensor
from torchvision.ops import batched_nms

from tgrd.detectors.base import Prediction


def suppress(
    count: int, images: Tensor, boxes: Tensor, scores: Tensor, labels: Tensor, *, iou: float, most: int
) -> list[Prediction]:
    """NMS within each class, for each of `count` images. `images` says which one a box belongs to."""
    predictions = []
    for image in range(count):
        own = (images == image).nonzero()[:, 0]
        kept = own[batched_nms(boxes[own], scores[own], labels[own], iou)[:most]]
        predictions.append(Prediction(boxes[kept], scores[kept], labels[kept]))
    return predictions
