"""Teach one expert the classes that it lacks, guided by its frozen self and a final carrier."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Holdings, Society
from tgrd.detectors.model_file import load
from tgrd.method.reciprocal import ReciprocalTransfer
from tgrd.method.vocabulary import extend
from tgrd.training.fitting import fit, seed_training


def run(params: Params, carrier: str, name: str) -> None:
    society, settings = Society.load(paths.SOCIETY), params.reciprocal
    key = f"reciprocal/{carrier}/{name}"
    expert = load(paths.model(f"experts/{name}"))
    final = expert  # unused without its term, so a join or a graft can be the carrier
    if settings.lambda_glob:
        final = load(paths.model(f"carriers/step{len(society.experts)}/{carrier}"))

    seed = seed_training(params.seed, key)
    student = expert.with_classes(extend(expert.classes, society.classes))
    images = Holdings.load(paths.HOLDINGS).cumulative(society.experts)
    fit(
        params,
        key,
        ReciprocalTransfer(student, expert, final, settings),
        Dataset.load(paths.LABELS / "train.npz").take(images),
        seed=seed,
        epochs=settings.epochs,
        overrides=settings.train,
    )
