import numpy as np

from tgrd.reporting.gallery import surest_on_each_object


def test_an_object_gets_one_box():
    boxes = np.array([[0, 0, 20, 20], [1, 0, 21, 20], [40, 0, 60, 20], [70, 0, 90, 20]], dtype=float)
    assert surest_on_each_object(boxes, np.array([0.6, 0.9, 0.5, 0.1])) == [1, 2]
