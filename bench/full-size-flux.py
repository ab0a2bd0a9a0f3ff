"""Writes FLUX.2-klein-4B, FLUX.1-schnell or Z-Image-Turbo at full size, with random bfloat16 weights.

Usage: python bench/full-size-flux.py klein|flux|z-image-turbo FOLDER

diffusers gives the names and shapes, and the values go to disk a piece at a time, so this needs little memory.
The three take 16, 34 and 21 GB of disk. Their tokenizers are the tiny ones of the tests.
"""

import argparse
import json
import math
import random
import shutil
import sys
from pathlib import Path

import diffusers
import torch

sys.path.insert(0, str(Path(__file__).parent.parent / "test" / "reference"))

from flux_sizes import FULL_SIZE, empty_model, shapes_of
from random_models import FIXTURES, Config, seeded_weight, write_json

PIECE = 2**20
# Weights are pieces of this, from random offsets, which is far faster than drawing each.
POOL = torch.randn(8 * PIECE, generator=torch.Generator().manual_seed(0))
TINY = {"klein": "klein", "flux": "flux", "z-image-turbo": "z-image"}
SCHEDULERS = {"klein": {"shift": 3, "use_dynamic_shifting": True}, "flux": {}, "z-image-turbo": {"shift": 3}}


def as_bytes(values: torch.Tensor) -> memoryview:
    return values.to(torch.bfloat16).view(torch.int16).numpy().data


def write_weights(path: Path, shapes: dict[str, list[int]]) -> None:
    header: Config = {"__metadata__": {"format": "pt"}}
    end = 0
    for key, shape in shapes.items():
        header[key] = {"dtype": "BF16", "shape": shape, "data_offsets": [end, end := end + 2 * math.prod(shape)]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    offsets = random.Random(0)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for key, shape in shapes.items():
            if len(shape) < 2:
                # A variance is drawn as a gain is, around 1.
                file.write(as_bytes(seeded_weight(key.replace("running_var", "weight"), torch.Size(shape))))
                continue
            size, scale = math.prod(shape), math.prod(shape[1:]) ** -0.5
            for start in range(0, size, PIECE):
                first = offsets.randrange(len(POOL) - PIECE)
                file.write(as_bytes(POOL[first : first + min(PIECE, size - start)] * scale))


def write_pipeline(name: str, folder: Path) -> None:
    tiny = FIXTURES / "pipelines" / TINY[name]
    for part, config in FULL_SIZE[TINY[name]].items():
        model = empty_model(config)
        (folder / part).mkdir(parents=True, exist_ok=True)
        if isinstance(model, diffusers.ModelMixin):
            model.save_config(folder / part)
            write_weights(folder / part / "diffusion_pytorch_model.safetensors", shapes_of(model))
        else:
            model.config.save_pretrained(folder / part)
            write_weights(folder / part / "model.safetensors", shapes_of(model))
    for tokenizer in tiny.glob("tokenizer*"):
        shutil.copytree(tokenizer, folder / tokenizer.name, dirs_exist_ok=True)
    diffusers.FlowMatchEulerDiscreteScheduler(**SCHEDULERS[name]).save_config(folder / "scheduler")
    index = json.loads((tiny / "model_index.json").read_text())
    write_json(folder / "model_index.json", {key: value for key, value in index.items() if key != "_diffquant"})
    print(f"wrote {folder}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=TINY)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    write_pipeline(arguments.model, arguments.folder)


if __name__ == "__main__":
    main()
