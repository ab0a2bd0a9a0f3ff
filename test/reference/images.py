"""Writes test/fixtures/images/: diffusers' images from the bundled models, for every sampler."""

import json
from typing import Any

import diffusers
import numpy as np
import torch
from diffusers.utils.torch_utils import randn_tensor

from samplers import ROOT, SCHEDULERS, build_scheduler

FOLDER = ROOT / "test" / "fixtures" / "images"
SEEDS = [7, 8]
STEPS = 20
GUIDANCE = 3.0
NULL_CLASS = 10


@torch.no_grad()
def draw(model: torch.nn.Module, config: dict[str, Any], sampler: str, guidance: float = 1) -> np.ndarray:
    scheduler = build_scheduler(sampler, config, STEPS)
    generators = [torch.Generator().manual_seed(seed) for seed in SEEDS]
    x = randn_tensor((len(SEEDS), 1, 28, 28), generator=generators) * scheduler.init_noise_sigma
    if sampler == "plms":
        # As in samplers.py: float32 cannot carry this update on the cosine schedule.
        x, scheduler.alphas_cumprod = x.double(), scheduler.alphas_cumprod.double()
    labels = torch.arange(len(SEEDS)) if isinstance(model, diffusers.DiTTransformer2DModel) else None
    for t in scheduler.timesteps:
        sample, timesteps = scheduler.scale_model_input(x, t).float(), t.expand(len(SEEDS))
        output = model(sample, timesteps, class_labels=labels).sample
        if guidance != 1:
            unconditional = model(sample, timesteps, class_labels=torch.full([len(SEEDS)], NULL_CLASS)).sample
            output = unconditional + guidance * (output - unconditional)
        extras = {"generator": generators} if sampler == "ddpm" else {}
        x = scheduler.step(output.to(x.dtype), t, x, **extras).prev_sample
    return ((x / 2 + 0.5).clamp(0, 1) * 255).round().byte().permute(0, 2, 3, 1).numpy()


if __name__ == "__main__":
    torch.set_num_threads(1)
    diffusers.logging.set_verbosity_error()
    FOLDER.mkdir(exist_ok=True)
    for name, part, family in [
        ("fashion-dit", "transformer", diffusers.DiTTransformer2DModel),
        ("fashion-unet", "unet", diffusers.UNet2DModel),
    ]:
        folder = ROOT / "assets" / name
        network = family.from_pretrained(folder / part).float().eval()
        scheduler_config = json.loads((folder / "scheduler" / "scheduler_config.json").read_text())
        images = {sampler: draw(network, scheduler_config, sampler) for sampler in SCHEDULERS}
        if part == "transformer":
            images["guided"] = draw(network, scheduler_config, "ddim", GUIDANCE)
        np.savez_compressed(FOLDER / f"{name}.npz", **images)
