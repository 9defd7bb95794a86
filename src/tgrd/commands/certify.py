"""Work out the paper's conditional certificates from constants that you assume."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from tgrd.common.errors import UserError

_CAVEAT = (
    "Conditional: these hold only if your constants satisfy the paper's assumptions A1 and A2.\n"
    "They compare proxy certificates of different risks, not detection error."
)
_CONDITIONS = {
    "exponent_order": "alpha_prog >= alpha_agg (follows from A2)",
    "finite_sample": "A_prog K <= A_agg n^(alpha_prog - alpha_agg)",
    "approximation": "epsilon_prog <= epsilon_agg",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "constants",
        metavar="CONSTANTS.yaml",
        type=Path,
        help="A file with n, C_S, experts: {NAME: {A, alpha, epsilon}}, aggregated: {A, alpha, epsilon}, and "
        "optionally fidelity: {lambda, epsilon, candidates: {NAME: {capacity, discrepancy}}}.",
    )
    parser.add_argument("--json", action="store_true", help="Print the results as JSON.")


def run(args: argparse.Namespace) -> None:
    result = _certify(args.constants)
    print(json.dumps(result, indent=1) if args.json else _in_words(result))


def _certify(path: Path) -> dict[str, Any]:
    from pydantic import ValidationError

    from tgrd.common.text import load_yaml
    from tgrd.method import certificates

    try:
        given = certificates.Constants.model_validate(load_yaml(path) or {})
    except ValidationError as error:
        problems = [f"{'.'.join(map(str, p['loc'])) or 'the top level'}: {p['msg']}." for p in error.errors()]
        raise UserError(
            "\n  ".join([f"{path}: see `tgrd certify --help` for the keys.", *problems])
        ) from None
    experts, aggregated = given.experts.values(), given.aggregated
    conditions = certificates.theorem_conditions(experts, aggregated, given.n)
    result: dict[str, Any] = {
        "conditional": True,
        "n": given.n,
        "B_prog": certificates.progressive_certificate(experts, given.C_S, given.n),
        "B_agg": certificates.aggregated_certificate(aggregated, given.C_S, given.n),
        "conditions": conditions,
        "theorem_applies": all(conditions.values()),
    }
    if math.isfinite(threshold := certificates.sample_threshold(experts, aggregated)):
        result["sample_threshold"] = threshold
    if row := given.fidelity:
        choice, margins = certificates.planning_margins(row.candidates, row.weight, row.epsilon)
        result["fidelity"] = {
            "choice": choice,
            "margins": {name: {"margin": got, "needed": needed} for name, (got, needed) in margins.items()},
            "certain": certificates.choice_is_certain(row.candidates, row.weight, row.epsilon),
        }
    return result


def _in_words(result: dict[str, Any]) -> str:
    lines = [
        _CAVEAT,
        "",
        f"At n = {result['n']:g}: B_prog = {result['B_prog']:.6g}, B_agg = {result['B_agg']:.6g}",
    ]
    lines += [
        f"  {'holds' if met else 'fails'}  {_CONDITIONS[name]}" for name, met in result["conditions"].items()
    ]
    if result["theorem_applies"]:
        lines.append("Theorem 1 applies: B_prog <= B_agg.")
    else:
        lines.append("Theorem 1 does not apply, so it says nothing about their order.")
    if "sample_threshold" in result:
        lines.append(f"The finite-sample condition holds from n = {result['sample_threshold']:.6g} on.")
    else:
        lines.append("There is no sample threshold: more samples do not secure the finite-sample condition.")
    if row := result.get("fidelity"):
        lines += ["", f"The offline row chooses {row['choice']}."]
        for name, rival in row["margins"].items():
            lines.append(f"  {name}: margin {rival['margin']:.6g}, needs more than {rival['needed']:.6g}")
        lines.append(
            "The real carrier " + ("must choose the same." if row["certain"] else "may choose another.")
        )
    return "\n".join(lines)
