"""Compares a full-size model with a LoRA against diffusers. Usage: lora.py MODEL LORA_FILE, after npm run build."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from diffusers import DiffusionPipeline
from PIL import Image
from safetensors.torch import load_file

MAIN = Path(__file__).parents[2] / "dist" / "bin" / "main.js"
PROMPT, SIDE, STEPS = "a red fox", 128, 3


def theirs(model: str, lora: str) -> list[np.ndarray]:
    """The pictures without the LoRA and with it."""
    pipeline = DiffusionPipeline.from_pretrained(model, dtype=torch.float32, safety_checker=None)

    def draw() -> np.ndarray:
        generator = torch.Generator().manual_seed(1)
        return np.asarray(pipeline(PROMPT, SIDE, SIDE, STEPS, generator=generator).images[0], dtype=int)

    plain = draw()
    # Today's diffusers passes over the oldest keys, which name no network.
    tensors = load_file(lora)
    pipeline.load_lora_weights(
        {f"unet.{k}" if "_blocks." in k[:12] or k[:4] == "mid_" else k: tensors[k] for k in tensors}
    )
    return [plain, draw()]


def main(model: str, lora: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--width {SIDE} --height {SIDE} --steps {STEPS} --seed 1".split()
        command = ["node", MAIN, "generate", "-m", model, "--lora", lora, "-p", PROMPT, *flags]
        subprocess.run([*command, "-o", f"{folder}/a.png"], check=True)
        ours = np.asarray(Image.open(f"{folder}/a.png"), dtype=int)
    plain, adapted = theirs(model, lora)
    print(f"off by at most {abs(ours - adapted).max()}/255; the LoRA moves it by {abs(plain - adapted).max()}/255")


if __name__ == "__main__":
    main(*sys.argv[1:])
