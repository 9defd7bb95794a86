"""Our `score` against pycocotools on the same generated boxes. The target is 10×, equal to 1e-6.

Run from the repository's root: python -m benchmarks.scoring
"""

import argparse
import time

from tests.evaluation.scoring_cases import as_dataset, as_detections, random_case, reference
from tgrd.evaluation.scoring import score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=5000, help="with 100 detections each, of 80 classes")
    truth, results = random_case(0, parser.parse_args().images, per_image=100, classes=80)
    dataset, detections = as_dataset(truth), as_detections(truth, results)

    # Each side starts from its own form of the boxes in memory, and builds its own index.
    start = time.perf_counter()
    ours = score(dataset, detections)
    middle = time.perf_counter()
    theirs = reference(truth, results)
    end = time.perf_counter()

    gap = max(abs(ours[key] - value) for key, value in theirs.items())
    print(f"{len(dataset):,} images, {len(dataset.boxes):,} objects, {len(results):,} detections")
    print(f"pycocotools  {end - middle:8.2f} s  AP {theirs['AP']:.6f}")
    print(f"tgrd         {middle - start:8.2f} s  AP {ours['AP']:.6f}")
    print(f"ratio        {(end - middle) / (middle - start):8.1f}×   largest difference {gap:.1e} points")
    if gap > 1e-6:
        raise SystemExit("the figures differ by more than 1e-6")


if __name__ == "__main__":
    main()
