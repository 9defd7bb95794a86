import itertools
import json
import random

import pytest

from tgrd.cli import main
from tgrd.method.planner import cheapest, greedy, plan
from tgrd.method.vocabulary import extend

PAPER_TABLE_1 = {
    "retinanet": {"t1": 0.5463, "t2": 1.2115, "t3": 0.5588, "t4": 0.6411},
    "faster_rcnn": {"t1": 0.5148, "t2": 1.1658, "t3": 0.2318, "t4": 0.5473},
    "t1": {"t2": 1.1792, "t3": 0.5514, "t4": 0.4862},
    "t2": {"t1": 1.1392, "t3": 1.0478, "t4": 1.1748},
    "t3": {"t1": 0.5075, "t2": 1.1638, "t4": 0.5403},
    "t4": {"t1": 0.4639, "t2": 1.1745, "t3": 0.5478},
}


@pytest.mark.parametrize(("start", "order"), [("retinanet", "t1 t4 t3 t2"), ("faster_rcnn", "t3 t1 t4 t2")])
def test_the_command_gives_the_papers_orders(tmp_path, capsys, start, order):
    (tmp_path / "scores.json").write_text(json.dumps(PAPER_TABLE_1))
    assert main(["plan", str(tmp_path / "scores.json"), "--start", start]) == 0
    assert capsys.readouterr().out == order + "\n"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([1], "must have the form"),
        ({"s": {"a": "low"}}, "not a number"),
        ({"other": {"a": 1}}, "no row 's'"),
        ({"s": {"a": 1, "b": 2}, "a": {"b": 1}}, "no score from 'b' to 'a'"),
    ],
)
def test_a_bad_table_is_explained(tmp_path, capsys, table, message):
    (tmp_path / "scores.json").write_text(json.dumps(table))
    assert main(["plan", str(tmp_path / "scores.json"), "--start", "s"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(10))
def test_cheapest_equals_trying_every_order(seed):
    draw, experts = random.Random(seed), list("abcde")
    table = {a: {b: draw.random() for b in experts if b != a} for a in ["s", *experts]}

    def cost(order):
        return sum(table[a][b] for a, b in itertools.pairwise(["s", *order]))

    assert cheapest(table, "s") == list(min(itertools.permutations(experts), key=cost))
    assert sorted(greedy(table, "s")) == sorted(plan(table, "s", "random", seed)) == experts


def test_other_orders():
    assert plan(PAPER_TABLE_1, "retinanet", "reverse") == ["t2", "t3", "t4", "t1"]
    assert plan(PAPER_TABLE_1, "retinanet", ("t4", "t3", "t2", "t1")) == ["t4", "t3", "t2", "t1"]
    assert len({tuple(plan(PAPER_TABLE_1, "retinanet", "random", seed)) for seed in range(10)}) > 3
    assert greedy({"s": {"only": 1.0}}, "s") == ["only"]


def test_the_vocabulary_keeps_its_prefix_and_the_experts_order():
    assert extend(["b", "a"], ["z", "a", "c", "b"]) == ("b", "a", "z", "c")
