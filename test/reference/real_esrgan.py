"""Writes test/fixtures/real-esrgan: tiny checkpoints as they are published, and what spandrel computes with them."""

import shutil

import torch
from random_models import FIXTURES, seeded_weight, write_json
from safetensors.torch import save_file
from spandrel import ModelLoader

OUT = FIXTURES / "real-esrgan"
Shapes = dict[str, tuple[int, ...]]
WIDTH, GROWTH = 4, 32  # spandrel fixes the growth at the published one
OLD_NAMES = {"conv_first": "model.0", "conv_body": "model.1.sub.1", "conv_up1": "model.3", "conv_up2": "model.6"}
OLD_NAMES |= {"conv_hr": "model.8", "conv_last": "model.10"}


def conv(name: str, inputs: int, outputs: int) -> Shapes:
    return {f"{name}.weight": (outputs, inputs, 3, 3), f"{name}.bias": (outputs,)}


def dense(folding: int, is_old: bool) -> Shapes:
    names = OLD_NAMES if is_old else {name: name for name in OLD_NAMES}
    shapes = conv(names["conv_first"], 3 * folding**2, WIDTH)
    for block in (1, 2, 3):
        for at in range(5):
            name = f"model.1.sub.0.RDB{block}.conv{at + 1}.0" if is_old else f"body.0.rdb{block}.conv{at + 1}"
            shapes |= conv(name, WIDTH + at * GROWTH, GROWTH if at < 4 else WIDTH)
    for name in ("conv_body", "conv_up1", "conv_up2", "conv_hr"):
        shapes |= conv(names[name], WIDTH, WIDTH)
    return shapes | conv(names["conv_last"], WIDTH, 3)


def compact(scale: int) -> Shapes:
    shapes = {}
    for at in range(3):
        shapes |= conv(f"body.{2 * at}", 8 if at else 3, 8) | {f"body.{2 * at + 1}.weight": (8,)}
    return shapes | conv("body.6", 8, 3 * scale**2)


def main() -> None:
    """Only the shapes are kept, since a test can draw the same weights."""
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    picture = torch.rand(1, 3, 7, 10, generator=torch.Generator().manual_seed(1))
    recorded = {"picture": picture}
    networks = {"x4": dense(1, False), "x2": dense(2, False), "x1": dense(4, False), "old": dense(1, True)}
    for name, shapes in (networks | {"compact": compact(3)}).items():
        weights = {key: seeded_weight(key, torch.Size(shape)) for key, shape in shapes.items()}
        with torch.no_grad():
            recorded[name] = ModelLoader().load_from_state_dict(weights).model.eval()(picture).contiguous()
        write_json(OUT / f"{name}.json", shapes)
    save_file(recorded, OUT / "recorded.safetensors")


if __name__ == "__main__":
    main()
