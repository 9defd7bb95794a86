from tgrd.reporting.losses import loss_tables


def test_a_trajectorys_steps_follow_one_another_and_every_term_is_kept():
    def curve(*steps):
        return [{"step": str(step), "lr": "0.1", "total": "3", "afd": "1"} for step in steps]

    keys = ["carriers/step0/a", "carriers/step1/a", "carriers/step2/a", "controls/a/joint"]
    tables = loss_tables({key: curve(2, 3) for key in keys} | {"experts/imported": curve()})
    assert tables["experts"] == "training,step,term,loss\n"
    assert tables["controls"].splitlines()[1:3] == ["a-joint,2,total,3", "a-joint,2,afd,1"]
    assert tables["progressive"].splitlines()[1::2] == [f"a,{step},total,3" for step in (2, 3, 5, 6)]
