"""Planning-row fidelity: at each step, the real carrier's IDTD row beside the row that the plan used."""

from tgrd.common.files import read_json, write_json
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.dataset import Dataset
from tgrd.data.society import Society
from tgrd.detectors.model_file import load
from tgrd.method.probing import measure


def run(params: Params) -> None:
    experts, table = list(Society.load(paths.SOCIETY).experts), read_json(paths.IDTD)
    orders = {
        carrier: load(paths.model(f"carriers/step{len(experts)}/{carrier}")).history.teachers
        for carrier in params.carriers
    }
    # S_0 is its own anchor, and the last step has no choice, so only the steps between are measured.
    remaining = {
        f"carriers/step{done}/{carrier}": order[done:]
        for carrier, order in orders.items()
        for done in range(1, len(experts) - 1)
    }
    actual = {}
    if remaining:
        detectors = {key: load(paths.model(key)) for key in remaining}
        detectors |= {name: load(paths.model(f"experts/{name}")) for name in experts}
        pairs = [(key, name) for key, names in remaining.items() for name in experts if name in names]
        images = Dataset.load(paths.SHARED_DATA)
        actual = measure(detectors, pairs, params.idtd, params.train.image_size, params.runtime, images)

    result: dict[str, list[dict]] = {carrier: [] for carrier in orders}
    for carrier, order in orders.items():
        for done, anchor in enumerate([carrier, *order][: len(experts) - 1]):
            offline = {name: table[anchor][name] for name in experts if name in order[done:]}
            row = actual[f"carriers/step{done}/{carrier}"] if done else offline
            result[carrier].append(
                {"step": done + 1, "anchor": anchor, "offline": offline, "actual": row, "chosen": order[done]}
            )
    write_json(paths.FIDELITY, result)
