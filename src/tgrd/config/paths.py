"""Where stages read and write, relative to the project's root. dvc.yaml declares the same paths."""

from pathlib import Path

GENERATED = Path("data/generated")
DATASETS = Path("data/datasets")
PARTITION = Path("data/partition")
SOCIETY = PARTITION / "society.json"
HOLDINGS = PARTITION / "holdings.npz"
SHARED_DATA = PARTITION / "shared.npz"
LABELS = Path("data/labels")
PLANS = Path("data/plans")

REPORTS = Path("reports")
IDTD = REPORTS / "idtd.json"
PLAN = REPORTS / "plan.json"
FIDELITY = REPORTS / "fidelity.json"
CURVES = REPORTS / "curves"
EVALUATION = REPORTS / "evaluation"
SUMMARY = REPORTS / "metrics/summary.json"

LOGS = Path("logs")  # DVC and git both ignore it
TENSORBOARD = LOGS / "tensorboard"
SAVE_REQUEST_VARIABLE = "TGRD_SAVE_REQUEST"  # names a file whose presence asks a training for a checkpoint

PIPELINE = Path("dvc.yaml")
MERGE_REQUEST = REPORTS / "merge_request.json"
MERGE_LABELS = LABELS / "merge.npz"
MERGE_SECONDS = REPORTS / "merge_seconds.json"
MERGE_LOG = Path("merge.log")
MERGE_PLAN = REPORTS / "merge_plan.json"
MERGE_PLAN_TEXT = REPORTS / "merge_plan.txt"
MERGED = Path("merged.safetensors")
MERGED_FOR_ULTRALYTICS = Path("merged.pt")
MERGE_RESULT = Path("merge.json")
MERGE_PAGE = Path("merge.html")


def split(name: str) -> Path:
    return PARTITION / f"{name}.npz"


def expert_data(name: str) -> Path:
    return PARTITION / "experts" / f"{name}.npz"


def model(key: str) -> Path:
    """Keys: experts/NAME, carriers/stepK/NAME, controls/CARRIER/KIND, reciprocal/CARRIER/EXPERT."""
    return Path("models") / f"{key}.safetensors"


def curve(key: str) -> Path:
    return CURVES / f"{key}.csv"
