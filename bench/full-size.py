"""Writes DiT-XL/2 and Stable Diffusion 1.5 at full size with random weights, and what diffusers computes with them.

Usage: python bench/full-size.py FOLDER [--only dit-xl|sd15|sd15-tiny]

Each pipeline folder gets a reference.safetensors with one denoiser step (sample, timesteps, labels or ids and context,
output) and one VAE decode (latents, images). `bench/check-full-size.ts` holds our networks to it.
sd15-tiny links to the parts of sd15, and has a tiny autoencoder of TAESD's size.
"""

import argparse
import sys
from pathlib import Path

import diffusers
import torch
from safetensors.torch import load_file, save_file
from transformers import CLIPTokenizer

sys.path.insert(0, str(Path(__file__).parent.parent / "test" / "reference"))

from clip_vocabulary import write_tokenizer
from random_models import PUBLISHED, from_config, noise, random_model, tie_embedders

Tensors = dict[str, torch.Tensor]

PICTURE_DEVIATION = 0.2


def dit_xl(_: Path) -> tuple[diffusers.DiffusionPipeline, Tensors]:
    configs = PUBLISHED["dit-xl"]
    transformer = tie_embedders(random_model(configs["transformer"]))
    names = {label: f"thing {label}" for label in range(1000)}
    pipeline = diffusers.DiTPipeline(
        transformer, random_model(configs["vae"]), from_config(configs["scheduler"]), names
    )
    pipeline.register_to_config(id2label=names)
    sample, timesteps, labels = noise(1, 2, 4, 32, 32), torch.tensor([500, 500]), torch.tensor([207, 1000])
    output = transformer(sample, timesteps, labels).sample
    return pipeline, {"sample": sample, "timesteps": timesteps, "labels": labels, "output": output}


def sd15(folder: Path) -> tuple[diffusers.DiffusionPipeline, Tensors]:
    configs = PUBLISHED["sd1"]
    pipeline = diffusers.StableDiffusionPipeline(
        **{name: random_model(configs[name]) for name in ("unet", "vae", "text_encoder")},
        tokenizer=CLIPTokenizer.from_pretrained(write_tokenizer(folder / "tokenizer")),
        scheduler=from_config(configs["scheduler"]),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )
    ids = pipeline.tokenizer("a photo of the red fox", padding="max_length", return_tensors="pt").input_ids
    sample, timesteps, context = noise(1, 1, 4, 64, 64), torch.tensor([500]), pipeline.text_encoder(ids)[0]
    output = pipeline.unet(sample, timesteps, context).sample
    return pipeline, {"sample": sample, "timesteps": timesteps, "ids": ids, "context": context, "output": output}


def write_reference(folder: Path, vae: torch.nn.Module, tensors: Tensors) -> None:
    latents = noise(2, 1, *tensors["sample"].shape[1:])
    tensors |= {"latents": latents, "images": vae.decode(latents / vae.config.scaling_factor)[0]}
    save_file({key: value.float().contiguous() for key, value in tensors.items()}, folder / "reference.safetensors")
    print(f"wrote {folder}")


def write_pipeline(folder: Path) -> None:
    pipeline, tensors = {"dit-xl": dit_xl, "sd15": sd15}[folder.name](folder)
    pipeline.save_pretrained(folder)
    write_reference(folder, pipeline.vae, tensors)


def write_with_tiny_vae(folder: Path) -> None:
    plain = folder.with_name("sd15")
    if not (plain / "reference.safetensors").exists():
        write_pipeline(plain)
    vae = random_model({"_class_name": "AutoencoderTiny"})
    # Nothing normalizes its activations, so the last layer is scaled to keep the pictures from saturating.
    last, picture = vae.decoder.layers[-1], (vae.decode(noise(2, 1, 4, 16, 16))[0] + 1) / 2
    gain = PICTURE_DEVIATION / picture.std((0, 2, 3)).mean()
    last.weight.mul_(gain)
    last.bias.copy_((last.bias - picture.mean((0, 2, 3))) * gain + 0.5)
    vae.save_pretrained(folder / "vae")
    for part in ("unet", "text_encoder", "tokenizer", "scheduler"):
        (folder / part).unlink(missing_ok=True)
        (folder / part).symlink_to(Path("..") / plain.name / part)
    write_reference(folder, vae, load_file(plain / "reference.safetensors"))


def main() -> None:
    writers = {"dit-xl": write_pipeline, "sd15": write_pipeline, "sd15-tiny": write_with_tiny_vae}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=writers)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else writers:
        writers[name](arguments.folder / name)


if __name__ == "__main__":
    main()
