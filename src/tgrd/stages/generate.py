"""Draw a synthetic dataset."""

from tgrd.config.params import Params
from tgrd.data.shapes import generate
from tgrd.stages import paths


def run(params: Params, name: str) -> None:
    generate(params.generate[name], paths.GENERATED / name)
