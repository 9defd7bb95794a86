"""How many of the machine's cores this process may use."""

import os

CORES_VARIABLE = "TGRD_CORES"  # `tgrd run` sets it for stages that run side by side


def count_cores() -> int:
    if (share := os.environ.get(CORES_VARIABLE, "")).isdigit():
        return max(1, int(share))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
