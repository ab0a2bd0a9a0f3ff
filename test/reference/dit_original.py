"""Writes test/fixtures/dit-original.png: the tiny DiT, run as facebookresearch/DiT runs its models.

That code embeds time with a frequency shift of 0, has an epsilon of 1e-6 in every norm, and guides three channels.
"""

import diffusers
import numpy as np
import torch
from PIL import Image
from random_models import FIXTURES

LABEL, NULL_LABEL, GUIDANCE, STEPS, SEED = 207, 1000, 4, 5, 10


@torch.no_grad()
def main() -> None:
    pipeline = diffusers.DiTPipeline.from_pretrained(FIXTURES / "pipelines" / "dit", dtype=torch.float32)
    transformer, scheduler, vae = pipeline.transformer, pipeline.scheduler, pipeline.vae
    for block in transformer.transformer_blocks:
        block.norm1.emb.time_proj.downscale_freq_shift = 0
        block.norm3.eps = 1e-6
    side = transformer.config.sample_size
    latents = torch.randn(1, 4, side, side, generator=torch.Generator().manual_seed(SEED))
    scheduler.set_timesteps(STEPS)
    for time in scheduler.timesteps:
        both = transformer(latents.repeat(2, 1, 1, 1), time.repeat(2), torch.tensor([LABEL, NULL_LABEL])).sample
        noise, unguided = both[:1, :4].clone(), both[1:, :3]
        noise[:, :3] = torch.lerp(unguided, noise[:, :3], GUIDANCE)
        latents = scheduler.step(noise, time, latents).prev_sample
    image = (vae.decode(latents / vae.config.scaling_factor).sample / 2 + 0.5).clamp(0, 1)
    pixels = (image[0].permute(1, 2, 0).numpy() * 255).round().astype(np.uint8)
    Image.fromarray(pixels).save(FIXTURES / "dit-original.png")


if __name__ == "__main__":
    main()
