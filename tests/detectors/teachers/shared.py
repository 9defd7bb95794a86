"""What the tests of every teacher use."""

from tgrd.detectors import model_file
from tgrd.detectors.base import Picture
from tgrd.importing.any import load_teacher


def rows(teacher, image, threshold=0.05, path=None, **options):
    """Name, score and box of each detection."""
    (found,) = teacher.find([Picture(image, path)], threshold, **options)
    columns = found.labels.tolist(), found.scores.tolist(), found.boxes.tolist()
    return [(teacher.classes[label], score, box) for label, score, box in zip(*columns, strict=True)]


def through_a_model_file(teacher, folder):
    model_file.save(teacher, folder / "teacher.safetensors")
    return load_teacher(folder / "teacher.safetensors")
