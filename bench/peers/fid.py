"""The peer of bench/fid/compare.ts: pytorch-fid and SciPy. Each command prints one JSON value."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from pytorch_fid import fid_score
from pytorch_fid.inception import InceptionV3

sys.path.append(str(Path(__file__).parents[2] / "test" / "reference"))
from fid_network import save_random_weights, use_weights

# pytorch-fid's default. Its default of a loader process for each core is followed too.
BATCH = 50
DIMENSIONS = 2048
Reply = dict[str, float]


def prepare(weights: str, images: str, statistics: str) -> Reply:
    save_random_weights(Path(weights))
    use_weights(Path(weights))
    fid_score.save_fid_stats([images, statistics], BATCH, "cpu", DIMENSIONS, 0)
    return {}


def score(weights: str, images: str, statistics: str) -> Reply:
    """The steps of calculate_fid_given_paths, with a look at the clock between them."""
    use_weights(Path(weights))
    began = time.perf_counter()
    model = InceptionV3()
    a, b = (
        fid_score.compute_statistics_of_path(path, model, BATCH, DIMENSIONS, "cpu", torch.get_num_threads())
        for path in (images, statistics)
    )
    reading = time.perf_counter() - began
    fid = fid_score.calculate_frechet_distance(*a, *b)
    return {"fid": fid, "reading": reading, "seconds": time.perf_counter() - began}


def frechet(first: str, second: str, count: str) -> Reply:
    """Saves two Gaussians of correlated features, and takes their distance with SciPy's sqrtm."""
    random = np.random.default_rng(0)
    mixing = random.normal(size=(DIMENSIONS, DIMENSIONS)) / np.arange(1, DIMENSIONS + 1)[:, None] ** 0.9
    moments: list[np.ndarray] = []
    for path, shift in ((first, 0.0), (second, 0.5)):
        features = np.maximum(0, random.normal(size=(int(count), DIMENSIONS)) @ mixing + shift)
        moments += [features.mean(0), np.cov(features, rowvar=False)]
        np.savez(path, mu=moments[-2], sigma=moments[-1])
    began = time.perf_counter()
    return {"fid": fid_score.calculate_frechet_distance(*moments), "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    command, *arguments = sys.argv[1:]
    print(json.dumps({"prepare": prepare, "score": score, "frechet": frechet}[command](*arguments)))
