"""Draw a synthetic dataset."""

from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.data.shapes import generate


def run(params: Params, name: str) -> None:
    generate(params.generate[name], paths.GENERATED / name)
