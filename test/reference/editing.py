"""Writes test/fixtures/editing: what diffusers' image-to-image and inpainting pipelines draw with the tiny models."""

import shutil

import diffusers
import numpy as np
import torch
from add_ons import load
from PIL import Image, ImageDraw
from random_models import FIXTURES, Config, seeded_weight, write_json

OUT = FIXTURES / "editing"
SCHEDULERS = {
    "ddim": ("DDIMScheduler", {}),
    "ddpm": ("DDPMScheduler", {}),
    "euler": ("EulerDiscreteScheduler", {}),
    "euler-a": ("EulerAncestralDiscreteScheduler", {}),
    "heun": ("HeunDiscreteScheduler", {}),
    "lms": ("LMSDiscreteScheduler", {}),
    "deis": ("DEISMultistepScheduler", {}),
    "lcm": ("LCMScheduler", {}),
    "tcd": ("TCDScheduler", {}),
    "dpm-solver-3": ("DPMSolverSinglestepScheduler", {"solver_order": 3}),
    "dpm++2m": ("DPMSolverMultistepScheduler", {}),
    "dpm++2m-sde": ("DPMSolverMultistepScheduler", {"algorithm_type": "sde-dpmsolver++"}),
    "unipc": ("UniPCMultistepScheduler", {}),
}
PIPELINES = {
    "sd1": ("StableDiffusionImg2ImgPipeline", "StableDiffusionInpaintPipeline"),
    "sdxl": ("StableDiffusionXLImg2ImgPipeline", "StableDiffusionXLInpaintPipeline"),
    "flux": ("FluxImg2ImgPipeline", "FluxInpaintPipeline"),
    "klein": ("Flux2KleinPipeline", "Flux2KleinInpaintPipeline"),
    "z-image": ("ZImageImg2ImgPipeline", "ZImageInpaintPipeline"),
}
ARGUMENTS = {"steps": "num_inference_steps", "cfgScale": "guidance_scale", "mask": "mask_image"}


def write_pictures() -> None:
    """The odd one fits no model, so it is resized."""
    coarse = Image.fromarray(np.random.default_rng(0).integers(0, 256, (5, 6, 3), dtype=np.uint8))
    for name, (width, height) in {"even": (32, 24), "odd": (85, 67)}.items():
        coarse.resize((width, height), Image.Resampling.NEAREST).save(OUT / f"{name}.png")
        mask = Image.new("RGB", (width, height), (90, 60, 200))
        ImageDraw.Draw(mask).ellipse((0.2 * width, -0.2 * height, 1.1 * width, 0.8 * height), (40, 250, 90))
        mask.save(OUT / f"{name}-mask.png")


def with_nine_channels(unet: torch.nn.Module) -> None:
    unet.conv_in.weight.data = seeded_weight("conv_in.weight", (unet.conv_in.out_channels, 9, 3, 3))
    unet.register_to_config(in_channels=9)


def draw(name: str, model: str, picture: str, masked: bool, nine: bool = False, **own: object) -> Config:
    options = {"prompt": "a red fox", "steps": 5, "cfgScale": 3, "seed": 9, "image": f"{picture}.png"} | own
    options |= {"mask": f"{picture}-mask.png"} if masked else {}
    base = load(model)
    if nine:
        with_nine_channels(base.unet)
    if "sampler" in options:
        scheduler, changes = SCHEDULERS[options["sampler"]]
        base.scheduler = getattr(diffusers, scheduler).from_config(base.scheduler.config, **changes)
    pipeline = getattr(diffusers, PIPELINES[model][masked]).from_pipe(base)
    pipeline.set_progress_bar_config(disable=True)
    given = {ARGUMENTS.get(key, key): value for key, value in options.items() if key not in ("seed", "sampler")}
    given |= {key: Image.open(OUT / given[key]) for key in ("image", "mask_image") if key in given}
    if model == "z-image":  # it counts guidance from 0
        given["guidance_scale"] -= 1
    if model == "flux" or (masked and model.startswith("sd")):  # these would take the model's size, not the picture's
        multiple = 16 if model == "flux" else 8
        given = dict(zip(("width", "height"), (s - s % multiple for s in given["image"].size), strict=True)) | given
    pipeline(**given, generator=torch.Generator().manual_seed(options["seed"])).images[0].save(OUT / f"{name}.png")
    return {"name": name, "model": model, "nine": nine, "options": options}


def main() -> None:
    torch.set_num_threads(1)
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    write_pictures()
    cases = [draw(f"plms-{n}", "sd1", "even", False, strength=n / 5) for n in (1, 3, 5)]
    cases += [draw(sampler, "sd1", "even", True, sampler=sampler, strength=0.8) for sampler in SCHEDULERS]
    cases += [
        draw("resized", "sd1", "odd", False),
        draw("masked", "sd1", "odd", True, width=40, height=24),
        draw("masked-plms", "sd1", "even", True, strength=0.6),
        draw("masked-whole", "sd1", "even", True, sampler="euler"),
        draw("unmasked-whole", "sd1", "even", False, sampler="euler-a", strength=1),
        draw("nine", "sd1", "even", True, nine=True, sampler="euler-a"),
        draw("nine-partly", "sd1", "even", True, nine=True, sampler="euler-a", strength=0.7),
        draw("sdxl", "sdxl", "even", False, steps=8),
        draw("sdxl-masked", "sdxl", "even", True),
        draw("sdxl-nine", "sdxl", "even", True, nine=True),
        draw("klein-wide", "klein", "odd", False, steps=2, cfgScale=1, width=48, height=16),
    ]
    for model, guidance in (("flux", 3), ("klein", 1), ("z-image", 2)):
        cases += [draw(f"{model}{'-masked' * n}", model, "odd", n == 1, steps=3, cfgScale=guidance) for n in (0, 1)]
    write_json(OUT / "cases.json", cases)


if __name__ == "__main__":
    main()
