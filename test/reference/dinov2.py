"""Writes DINOv2's cases in test/fixtures/models: a tiny random one, and facebook/dinov2-small on tiles of Set5.

Usage: python dinov2.py SET5_HR_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
import transformers
from families import save
from PIL import Image
from random_models import FIXTURES, seeded_weight

TINY = {"model_type": "dinov2", "hidden_size": 12, "num_hidden_layers": 2, "num_attention_heads": 2}
TINY |= {"image_size": 352, "patch_size": 32, "mlp_ratio": 2}
MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
TILE = 64


def resized(picture: np.ndarray) -> Image.Image:
    """The width first, as Pillow 10 does. Pillow 13 takes a tall picture's height first, which rounds otherwise."""
    narrowed = Image.fromarray(picture.squeeze()).convert("RGB").resize((224, len(picture)), Image.BICUBIC)
    return narrowed.resize((224, 224), Image.BICUBIC)


def features(model: torch.nn.Module, pictures: list[np.ndarray]) -> torch.Tensor:
    pixels = (
        torch.from_numpy((np.stack([resized(each) for each in pictures]) / 255 - MEAN) / DEVIATION)
        .float()
        .permute(0, 3, 1, 2)
    )
    return torch.cat([model(part).pooler_output for part in pixels.split(8)])


def frechet(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    a, b = a.double().numpy(), b.double().numpy()
    spread_a, spread_b = np.cov(a, rowvar=False), np.cov(b, rowvar=False)
    roots = np.sqrt(scipy.linalg.eigvals(spread_a @ spread_b).real.clip(0))
    return torch.tensor([np.sum((a.mean(0) - b.mean(0)) ** 2) + np.trace(spread_a + spread_b) - 2 * roots.sum()])


def tiles(picture: np.ndarray) -> list[np.ndarray]:
    rows, columns = (range(0, side - TILE + 1, TILE) for side in picture.shape[:2])
    return [picture[top : top + TILE, left : left + TILE] for top in rows for left in columns]


def write_tiny() -> None:
    model = transformers.Dinov2Model(transformers.Dinov2Config(**TINY)).eval()
    for key, parameter in model.named_parameters():
        parameter.copy_(seeded_weight(key, parameter.shape))
    grey, colour = (features(model, np.load(FIXTURES / "eval" / f"{name}.npz")["arr_0"]) for name in ("grey", "colour"))
    save("dinov2", {"colour": colour, "distance": frechet(grey, colour)}, TINY, model)


def write_trained(folder: Path) -> None:
    model = transformers.Dinov2Model.from_pretrained("facebook/dinov2-small").eval()
    pictures = [np.array(Image.open(path).convert("RGB")) for path in sorted(folder.iterdir())]
    first, others = tiles(pictures[0]), [tile for picture in pictures[1:] for tile in tiles(picture)]
    distance = frechet(features(model, first), features(model, others))
    save("dinov2-small", {"whole": features(model, pictures), "distance": distance})


if __name__ == "__main__":
    with torch.no_grad():
        write_tiny()
        write_trained(Path(sys.argv[1]))
