from tgrd.reporting.experiment import Experiment, Model


def test_increments_follow_the_teachers_when_the_head_grows_at_once():
    every = ["s", "x", "y", "z"]
    states = [Model("fcos", ["s"], {}), *(Model("fcos", every, {}, order) for order in (["b"], ["b", "a"]))]
    models = {f"carriers/step{step}/c": state for step, state in enumerate(states)}
    experts = {"a": ["s", "x", "y"], "b": ["s", "y", "z"]}
    experiment = Experiment(every, ["s"], experts, {}, {"c": ["b", "a"]}, models)
    assert experiment.increments("c") == [["y", "z"], ["x"]]
