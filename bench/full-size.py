"""Writes published models at full size with random weights, and what diffusers computes with them.

Usage: python bench/full-size.py FOLDER [--only dit-xl|sd15|sd15-tiny|sdxl]

Each pipeline folder gets a reference.safetensors with one denoiser step (sample, timesteps, labels or ids and context,
output) and one VAE decode (latents, images). `bench/check-full-size.ts` holds our networks to it.
sd15-tiny links to the parts of sd15, and has a tiny autoencoder of TAESD's size.
sdxl is stored in bfloat16 and computed in float32 a layer at a time, at 512 pixels.
"""

import argparse
import json
import sys
from pathlib import Path

import diffusers
import torch
from safetensors.torch import load_file, save_file
from transformers import CLIPTokenizer

sys.path.insert(0, str(Path(__file__).parent.parent / "test" / "reference"))

from clip_vocabulary import END, write_tokenizer
from random_models import (
    FIXTURES,
    PUBLISHED,
    from_config,
    noise,
    random_model,
    seeded_weight,
    tie_embedders,
    write_json,
)

Tensors = dict[str, torch.Tensor]

PICTURE_DEVIATION = 0.2
PROMPT = "a photo of the red fox"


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
    ids = pipeline.tokenizer(PROMPT, padding="max_length", return_tensors="pt").input_ids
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


def write_in_bfloat16(config: dict, folder: Path) -> torch.nn.Module:
    """The model is never whole in float32: each of its layers is widened only while it runs."""
    with torch.device("meta"):
        model = from_config(config).eval().requires_grad_(False)
    weights = {key: seeded_weight(key, value.shape).bfloat16() for key, value in model.named_parameters()}
    model.load_state_dict(weights, assign=True)
    del weights
    model.save_pretrained(folder)
    for layer in model.modules():
        if hasattr(layer, "position_ids"):
            layer.position_ids = torch.arange(layer.position_ids.numel())[None]
        if not list(layer.children()):
            layer.register_forward_pre_hook(lambda own, _: own.float() and None)
            layer.register_forward_hook(lambda own, *_: own.bfloat16() and None)
    return model


def write_sdxl(folder: Path) -> None:
    configs, ids, states = PUBLISHED["sdxl"], [], []
    for suffix, pad in (("", END), ("_2", "!")):
        tokenizer = CLIPTokenizer.from_pretrained(write_tokenizer(folder / f"tokenizer{suffix}", pad))
        ids.append(tokenizer(PROMPT, padding="max_length", return_tensors="pt").input_ids)
        name = f"text_encoder{suffix}"
        encoded = write_in_bfloat16(configs[name], folder / name)(ids[-1], output_hidden_states=True)
        states.append(encoded.hidden_states[-2])
    sample, timesteps, context = noise(1, 1, 4, 64, 64), torch.tensor([500]), torch.cat(states, -1)
    pooled, size = encoded.text_embeds, torch.tensor([[512.0, 512, 0, 0, 512, 512]])
    added = {"text_embeds": pooled, "time_ids": size}
    output = write_in_bfloat16(configs["unet"], folder / "unet")(sample, timesteps, context, added_cond_kwargs=added)[0]
    from_config(configs["scheduler"]).save_pretrained(folder / "scheduler")
    index = json.loads((FIXTURES / "pipelines" / "sdxl" / "model_index.json").read_text())
    write_json(folder / "model_index.json", index)
    tensors = {"sample": sample, "timesteps": timesteps, "ids": torch.cat(ids), "context": context}
    tensors |= {"pooled": pooled, "size": size, "output": output}
    write_reference(folder, write_in_bfloat16(configs["vae"], folder / "vae"), tensors)


def main() -> None:
    writers = {"dit-xl": write_pipeline, "sd15": write_pipeline, "sd15-tiny": write_with_tiny_vae, "sdxl": write_sdxl}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=writers)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else writers:
        writers[name](arguments.folder / name)


if __name__ == "__main__":
    main()
