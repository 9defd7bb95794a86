"""Train one expert t_i on its own classes, or import it."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.training.members import import_member, train_member


def run(params: Params, name: str) -> None:
    expert, data = params.experts[name], Dataset.load(paths.expert_data(name))
    if expert.family == "import" and not expert.finetune:
        import_member(f"experts/{name}", expert, data.classes)
    else:
        train_member(params, f"experts/{name}", expert, data)
