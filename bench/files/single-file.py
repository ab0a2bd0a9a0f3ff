"""Writes a full-size single file with random weights, and the picture that diffusers' from_single_file draws from it.

Usage: single-file.py KEYS.yaml CONFIG_FOLDER OUTPUT_FOLDER
KEYS lists a real checkpoint's tensors, as sd-mecha does. CONFIG_FOLDER holds the pipeline's configs and tokenizers.
Compare with: diffquant generate -m OUTPUT_FOLDER/model.safetensors -p "a red fox" --steps 2 --width 64 --height 64
"""

import json
import math
import struct
import sys
from pathlib import Path

import diffusers
import torch
import yaml

POOL = 2**27
# The list has every tensor that any variant may have. These would make the file one with another schedule.
MARKS = ("edm_", "v_pred", "ztsnr")


def listed_shapes(path: Path) -> dict[str, list[int]]:
    parts = yaml.load(path.read_text(), yaml.CSafeLoader)["components"]
    networks = [part for name, part in parts.items() if name not in ("ema", "scheduler")]
    return {name: key["shape"] for part in networks for name, key in part.items() if not name.startswith(MARKS)}


def write_random(path: Path, shapes: dict[str, list[int]]) -> None:
    """One tensor at a time, each cut from a pool of noise at a place of its own."""
    header, end = {}, 0
    for name, shape in shapes.items():
        header[name] = {"dtype": "F16", "shape": shape, "data_offsets": [end, end + 2 * math.prod(shape)]}
        end = header[name]["data_offsets"][1]
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    pool = torch.randn(POOL)
    with path.open("wb") as file:
        file.write(struct.pack("<Q", len(text)) + text)
        for name, shape in shapes.items():
            count = math.prod(shape)
            noise = pool[int(torch.randint(POOL - count, ())) :][:count]
            is_gain = len(shape) == 1 and name.endswith("weight")
            values = noise / math.sqrt(count / shape[0]) if len(shape) > 1 else 0.1 * noise + is_gain
            file.write(values.half().numpy().tobytes())


def widen(network: torch.nn.Module) -> None:
    """Computes in float32, but keeps the large layers in float16 between their calls, which halves the memory."""
    for module in network.modules():
        own = list(module.parameters(recurse=False))
        if isinstance(module, torch.nn.Linear | torch.nn.Conv2d) and own[0].numel() > 2**18:
            module.register_forward_pre_hook(lambda layer, _: layer.float() and None)
            module.register_forward_hook(lambda layer, *_: layer.half() and None)
        else:
            for parameter in own:
                parameter.data = parameter.data.float()


def main(keys: Path, config: Path, output: Path) -> None:
    torch.manual_seed(0)
    output.mkdir(parents=True, exist_ok=True)
    path = output / "model.safetensors"
    write_random(path, listed_shapes(keys))
    kind = getattr(diffusers, json.loads((config / "model_index.json").read_text())["_class_name"])
    pipeline = kind.from_single_file(str(path), config=str(config), torch_dtype=torch.float16, local_files_only=True)
    for part in pipeline.components.values():
        if isinstance(part, torch.nn.Module):
            widen(part)
    generator = torch.Generator().manual_seed(0)
    images = pipeline("a red fox", num_inference_steps=2, width=64, height=64, generator=generator).images
    images[0].save(output / "expected.png")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:4]))
