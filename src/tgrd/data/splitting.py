"""The one way to hold images out of a training, with copies and near-duplicates on one side."""

import numpy as np

from tgrd.common.progress import note
from tgrd.data.copies import find_copies, natural_order
from tgrd.data.dataset import Dataset


def hold_out(data: Dataset, count: int, order: np.ndarray, keep_classes: bool = False) -> np.ndarray:
    """Return [N] which images to hold out: about `count` of them, and never all.

    `order` is a permutation of the images, as from `random.permutation(len(data))`. If no two images are
    alike, its first `count` are held out. Otherwise whole scenes are, but none that a class's last objects
    are in. With `keep_classes`, that also goes for a lone image, so every class stays in the training.

    If whole scenes give less than half of `count`, as with one long video, the last frames of each scene are
    held out too, and a note says so. The copies of a photo are never parted.
    """
    is_held = np.zeros(len(data), dtype=bool)
    if not count or len(data) < 2:
        return is_held
    copies = find_copies(data)
    shows = np.zeros(data.labelled.shape, dtype=bool)  # [N, C] whether the image has an object of the class
    shows[data.owners()[~data.ignore], data.labels[~data.ignore]] = True
    left = shows.sum(axis=0)

    def take(images: np.ndarray, spare_classes: bool) -> int:
        """Hold these images out, if that is allowed, and return how many were."""
        going = shows[images].sum(axis=0)
        if held + len(images) == len(data) or (spare_classes and ((going == left) & (going > 0)).any()):
            return 0
        is_held[images] = True
        left[:] -= going
        return len(images)

    held = 0
    for scene in _groups(copies.scenes, order):
        if held + len(scene) / 2 <= count:  # it brings the number no further from `count`
            held += take(scene, keep_classes or len(scene) > 1)
    if 2 * held >= count:
        return is_held
    for photo in _groups(copies.photos, _ends_first(data, copies.scenes)):
        if not is_held[photo[0]] and (held + len(photo) / 2 <= count or not held):
            held += take(photo, keep_classes)
    if parted := np.isin(copies.scenes[is_held], copies.scenes[~is_held]).sum():
        note(
            f"warning: {parted:,} of the {held:,} images that are held out look like training images, since "
            "the data has too few different scenes to hold out whole ones. Scores on them will be too high. "
            "Add images from other videos or cameras."
        )
    return is_held


def _groups(numbers: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """Return each group's images. A group comes where its first image does in `order`."""
    images = np.argsort(numbers, kind="stable")
    firsts, starts = np.unique(numbers[images], return_index=True)
    groups = dict(zip(firsts.tolist(), np.split(images, starts[1:]), strict=True))
    return [groups[image] for image in order.tolist() if image in groups]


def _ends_first(data: Dataset, scenes: np.ndarray) -> np.ndarray:
    """Return the images in an order that takes from the end of every scene, in proportion to its length."""
    places = np.argsort(natural_order([str(data.path(image)) for image in range(len(data))]))
    through = np.zeros(len(data))  # how far through its scene an image is, from 0 to 1
    for scene in _groups(scenes, np.arange(len(data))):
        through[scene[np.argsort(places[scene])]] = (np.arange(len(scene)) + 0.5) / len(scene)
    return np.argsort(-through, kind="stable")
