"""Train one initial carrier S_0 on the shared classes, or import it."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.training.members import import_member, train_member


def run(params: Params, name: str) -> None:
    carrier, key = params.carriers[name], f"carriers/step0/{name}"
    if carrier.family == "import":
        import_member(key, carrier, classes=None)
    else:
        train_member(params, key, carrier, Dataset.load(paths.SHARED_DATA))
