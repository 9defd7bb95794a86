"""The IDTD table in closed form, against a converged gradient fit for each pair.

Run from the folder of a finished project: python PATH/TO/benchmarks/idtd.py

The closed form pays for decoding images and running the detectors. The baseline gets their features
for free, from memory, so the ratio is a lower bound.
"""

import argparse
import resource
import subprocess
import sys
import time

import torch

from tgrd.config import paths
from tgrd.config.params import load_params
from tgrd.data.dataset import Dataset
from tgrd.data.loading import PlainBatches
from tgrd.detectors.model_file import load
from tgrd.method.idtd import score_table
from tgrd.method.probing import measure, probe_sets


def society(params):
    keys = {name: f"carriers/step0/{name}" for name in params.carriers}
    keys |= {name: f"experts/{name}" for name in params.experts}
    pairs = [(anchor, expert) for anchor in keys for expert in params.experts if anchor != expert]
    return {name: load(paths.model(key)).freeze() for name, key in keys.items()}, pairs


def cached_features(detectors, data, params):
    batches = PlainBatches(data, params.train.image_size, 8)
    batches = [batches[index] for index in range(len(batches))]
    return [(batch, {name: one.features(batch) for name, one in detectors.items()}) for batch in batches]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="of the gradient fit")
    parser.add_argument("--peak-memory", type=int, metavar="IMAGES", help=argparse.SUPPRESS)
    args, params = parser.parse_args(), load_params()
    detectors, pairs = society(params)
    settings = params.idtd.model_copy(update={"fit": "closed_form"})
    if args.peak_memory:
        settings = settings.model_copy(update=dict.fromkeys(("fit_images", "eval_images"), args.peak_memory))
    start = time.perf_counter()
    ours = measure(
        detectors, pairs, settings, params.train.image_size, params.runtime, Dataset.load(paths.SHARED_DATA)
    )
    our_seconds = time.perf_counter() - start
    if args.peak_memory:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        print(f"{args.peak_memory} + {args.peak_memory} probe images: peak {peak} MB")
        return

    for images in (60, 600):
        subprocess.run([sys.executable, __file__, "--peak-memory", str(images)], check=True)
    probes = probe_sets(Dataset.load(paths.SHARED_DATA), settings)
    fit, held_out = (cached_features(detectors, data, params) for data in probes)
    channels = {name: detector.channels for name, detector in detectors.items()}

    def by_gradient(pair, steps):
        options = settings.model_copy(update={"fit": "gradient", "steps": steps})
        table = score_table(channels, [pair], lambda: fit, lambda: held_out, options, torch.device("cpu"))
        return table[pair[0]][pair[1]]

    start = time.perf_counter()
    theirs = {pair: by_gradient(pair, args.steps) for pair in pairs}
    their_seconds = time.perf_counter() - start
    gaps = {pair: ours[pair[0]][pair[1]] / score - 1 for pair, score in theirs.items()}
    worst = max(gaps, key=lambda pair: abs(gaps[pair]))
    longer = by_gradient(worst, 4 * args.steps)
    print(f"{len(pairs)} pairs, {len(probes[0])} + {len(probes[1])} probe images")
    print(f"gradient fit  {their_seconds:6.1f} s  ({args.steps} steps a pair)")
    print(f"closed form   {our_seconds:6.1f} s  {their_seconds / our_seconds:.1f}×")
    print(f"closed form against gradient: {min(gaps.values()):+.2%} to {max(gaps.values()):+.2%}")
    print(
        f"convergence: four times the steps move the worst pair's score by {longer / theirs[worst] - 1:+.2%}"
    )


if __name__ == "__main__":
    main()
