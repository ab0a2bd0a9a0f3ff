"""Writes test/fixtures/eval/: what SciPy, scikit-image, PyTorch and ONNX Runtime make of small inputs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import scipy.linalg
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "test" / "fixtures" / "eval"
Case = dict[str, Any]


def frechet(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a.astype(np.float64), b.astype(np.float64)
    sigma_a, sigma_b = np.cov(a, rowvar=False), np.cov(b, rowvar=False)
    if min(len(a), len(b)) > a.shape[1] and min(map(np.linalg.matrix_rank, [sigma_a, sigma_b])) == a.shape[1]:
        root = np.trace(scipy.linalg.sqrtm(sigma_a @ sigma_b)).real
    else:
        # sqrtm loses half its digits on a singular product. The singular values of the centred data lose none.
        cross = (a - a.mean(0)) @ (b - b.mean(0)).T
        root = scipy.linalg.svdvals(cross).sum() / np.sqrt((len(a) - 1) * (len(b) - 1))
    return float(((a.mean(0) - b.mean(0)) ** 2).sum() + np.trace(sigma_a + sigma_b) - 2 * root)


def features(seed: int, count: int, dimensions: int) -> np.ndarray:
    """The same as `features` in test/eval/frechet.test.ts."""
    noise = torch.randn(count * dimensions, generator=torch.Generator().manual_seed(seed)).double().numpy()
    noise = noise.reshape(count, dimensions)
    return (noise + 0.3 * seed * noise[:, :1]) / (1 + np.arange(dimensions) % 7) + 0.1 * seed


def frechet_case(dimensions: int, counts: list[int]) -> Case:
    distance = frechet(features(1, counts[0], dimensions), features(2, counts[1], dimensions))
    return {"dimensions": dimensions, "counts": counts, "distance": distance}


def similarity_case(random: np.random.Generator, shape: tuple[int, int, int], noise: float) -> Case:
    a = np.clip(128 + random.normal(0, 25, shape).cumsum(1), 0, 255).astype(np.uint8)
    b = np.clip(a + random.normal(0, noise, shape), 0, 255).astype(np.uint8)
    scores = {"psnr": peak_signal_noise_ratio(a, b), "ssim": structural_similarity(a, b, channel_axis=2)}
    return {"shape": shape, "a": a.flatten().tolist(), "b": b.flatten().tolist(), **scores}


def extract(images: np.ndarray) -> list[np.ndarray]:
    x = torch.from_numpy(images).permute(0, 3, 1, 2).float()
    if x.shape[1] == 3:
        x = (x * torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)).sum(1, keepdim=True)
    x = torch.nn.functional.interpolate(x, (28, 28), mode="bilinear") / 127.5 - 1
    session = onnxruntime.InferenceSession(ROOT / "assets" / "fashion-features.onnx")
    return session.run(["pool", "spatial"], {"images": x.numpy()})


def extractor_case(random: np.random.Generator) -> Case:
    """One side is in colour, and is enlarged on one axis and reduced on the other."""
    grey = random.integers(0, 2, (12, 7, 7, 1), dtype=np.uint8).repeat(4, 1).repeat(4, 2) * 255
    colour = random.integers(0, 256, (9, 9, 31, 3), dtype=np.uint8)
    np.savez_compressed(FOLDER / "grey.npz", grey)
    np.savez_compressed(FOLDER / "colour.npz", colour)
    fid, sfid = map(frechet, extract(grey), extract(colour))
    return {"fid": fid, "sfid": sfid}


if __name__ == "__main__":
    torch.set_num_threads(1)
    FOLDER.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    sizes = [(2, [50, 60]), (37, [300, 129]), (200, [700, 500]), (90, [400, 20]), (64, [2, 3]), (2048, [60, 90])]
    cases = {
        "frechet": [frechet_case(*size) for size in sizes],
        "similarity": [similarity_case(rng, (12, 15, 1), 3), similarity_case(rng, (9, 7, 3), 30)],
        "extractor": extractor_case(rng),
    }
    (FOLDER / "metrics.json").write_text(json.dumps(cases, separators=(",", ":")) + "\n")
