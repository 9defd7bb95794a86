"""Files of every released format must keep opening."""

from pathlib import Path

from tgrd.common.text import load_yaml
from tgrd.config.params import load_params

STORED = Path(__file__).parents[1] / "stored"


def test_parameters_of_format_1_open_whole():
    file = STORED / "params-1.yaml"
    assert load_params(file).model_dump(mode="json", exclude_unset=True) == load_yaml(file)
