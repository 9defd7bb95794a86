"""Score the fixed IDTD table: every initial carrier and expert, toward every other expert."""

from tgrd.common.files import write_json
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Society
from tgrd.detectors.model_file import load
from tgrd.method.probing import measure


def run(params: Params) -> None:
    experts = Society.load(paths.SOCIETY).experts
    detectors = {name: load(paths.model(f"carriers/step0/{name}")) for name in params.carriers}
    detectors |= {name: load(paths.model(f"experts/{name}")) for name in experts}
    pairs = [(anchor, expert) for anchor in detectors for expert in experts if anchor != expert]
    images = Dataset.load(paths.SHARED_DATA)
    write_json(
        paths.IDTD, measure(detectors, pairs, params.idtd, params.train.image_size, params.runtime, images)
    )
