"""How long light commands take to answer, beside the time to import torch.

python benchmarks/startup.py
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path

TGRD = Path(sys.executable).with_name("tgrd")
SCORES = Path(__file__).parents[1] / "reports/idtd.json"


def seconds(*command):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


if __name__ == "__main__":
    baseline = seconds(sys.executable, "-c", "import torch")
    print(f"import torch  {baseline:5.2f} s")
    for arguments in (["--help"], ["plan", SCORES, "--start", "retinanet"]):
        ours = seconds(TGRD, *arguments)
        print(f"tgrd {arguments[0]:8} {ours:5.2f} s  {ours / baseline:.2f} of that")
