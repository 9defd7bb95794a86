"""Check every class of the merged model on the held-out images, and hand over the model and the findings."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.detections import Detections
from tgrd.detectors import model_file
from tgrd.detectors.base import Teacher
from tgrd.detectors.inference import detect
from tgrd.merging.checking import check_classes, experts_boxes
from tgrd.merging.cost import flops
from tgrd.merging.members import final_key
from tgrd.merging.planning import Plan
from tgrd.merging.results import write_results
from tgrd.merging.settings import NEW_CLASSES
from tgrd.runtime.processes import single_world

_LEAST_SCORE, _MOST_BOXES = 0.005, 1000  # so many that one expert's boxes do not crowd out another's


def run(params: Params) -> None:
    plan, images = Plan.load(paths.MERGE_PLAN), Dataset.load(paths.split("val"))
    merged, world = model_file.read(paths.model(final_key(len(params.experts)))), single_world(params.runtime)

    def look(model: Teacher, name: str) -> Detections:
        return detect(model, images, world, _LEAST_SCORE, _MOST_BOXES, label=f"checking {name}")

    experts = [name for name, classes in plan.given_by.items() if classes and name != NEW_CLASSES]
    found = {name: look(model_file.read(paths.model(f"experts/{name}")), name) for name in experts}
    before, after = experts_boxes(found, plan), look(merged, "the merged model")
    classes = check_classes(plan, images, before, after, params.label.threshold)
    write_results(merged, plan, flops(merged) / plan.first_flops, classes, (images, before, after))
