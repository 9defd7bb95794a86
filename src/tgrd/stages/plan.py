"""Plan each carrier's trajectory."""

from tgrd.common.files import read_json, write_json
from tgrd.common.progress import note
from tgrd.config import paths
from tgrd.config.params import Params
from tgrd.method.planner import plan


def run(params: Params) -> None:
    table, order = read_json(paths.IDTD), params.plan.order
    orders = {carrier: plan(table, carrier, order, params.seed) for carrier in params.carriers}
    # The steps read these settings from the plan, so that they depend on them only when they use them.
    replan = params.idtd.model_dump()
    for carrier, experts in orders.items():
        note(f"{carrier}: {' → '.join(experts)}")
        write_json(
            paths.PLANS / f"{carrier}.json",
            {"order": experts, "replan": replan if order == "replan" else None},
        )
    write_json(paths.PLAN, orders)
