"""A control for one carrier: from S_0 to all classes at once, on the whole trajectory's budget."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings, Society
from tgrd.detectors.model_file import load
from tgrd.method.progressive import afd_objective
from tgrd.method.vocabulary import extend
from tgrd.training.fitting import fit, seed_training
from tgrd.training.objective import Objective


def run(params: Params, carrier: str, kind: str) -> None:
    society = Society.load(paths.SOCIETY)
    initial = load(paths.model(f"carriers/step0/{carrier}"))
    afd = None if kind == "joint" else getattr(params.control, kind)
    experts = [load(paths.model(f"experts/{name}")) for name in society.experts] if afd else []

    seed = seed_training(params.seed, f"controls/{carrier}")  # all controls get the same head and batches
    student = initial.with_classes(extend(initial.classes, society.classes))
    images = Holdings.load(paths.HOLDINGS).cumulative(society.experts)
    fit(
        params,
        f"controls/{carrier}/{kind}",
        afd_objective(student, experts, afd, separate=kind == "together") if afd else Objective(student),
        Dataset.load(paths.LABELS / "train.npz").take(images),
        seed=seed,
        epochs=params.progressive.epochs * len(society.experts),
        overrides=params.progressive.train,
    )
