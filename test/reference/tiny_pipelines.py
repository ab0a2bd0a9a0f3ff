"""Writes test/fixtures/pipelines: tiny diffusers pipelines, and the images that diffusers draws with them."""

import json
import shutil
from pathlib import Path

import diffusers
import numpy as np
import torch
from clip_vocabulary import END, VOCABULARY, write_tokenizer
from random_models import FIXTURES, PUBLISHED, Config, from_config, random_model, tie_embedders, write_json
from transformers import CLIPTokenizer

OUT = FIXTURES / "pipelines"
NARROW = {"layers_per_block": 1, "norm_num_groups": 4}
CLASS_NAMES = {1: "goldfish, Carassius auratus", 207: "golden retriever", 208: "Labrador retriever"}
FOX, CAFE = "a photo of the red fox in the snow", "An oil painting of a café at night!"


def tiny_vae(family: str) -> torch.nn.Module:
    vae = random_model(PUBLISHED[family]["vae"] | NARROW | {"block_out_channels": [8, 8, 8, 16], "sample_size": 64})
    vae.decoder.conv_out.weight *= 0.5  # keeps the pixels off the ends of their range
    return vae


def dit() -> diffusers.DiffusionPipeline:
    configs = PUBLISHED["dit-xl"]
    sizes = {"num_attention_heads": 2, "attention_head_dim": 16, "num_layers": 2, "sample_size": 8}
    transformer = tie_embedders(random_model(configs["transformer"] | sizes))
    # diffusers' pipeline fixes the null class at 1000.
    names = {label: CLASS_NAMES.get(label, f"thing {label}") for label in range(1000)}
    pipeline = diffusers.DiTPipeline(transformer, tiny_vae("dit-xl"), from_config(configs["scheduler"]), names)
    pipeline.register_to_config(id2label=names)
    return pipeline


def ddpm() -> diffusers.DiffusionPipeline:
    configs = PUBLISHED["ddpm-cifar10"]
    unet = random_model(configs["unet"] | NARROW | {"block_out_channels": [8, 16, 16, 16], "sample_size": 16})
    return diffusers.DDPMPipeline(unet, from_config(configs["scheduler"]))


def stable_diffusion(family: str, heads: int | list[int], pad: str) -> diffusers.DiffusionPipeline:
    configs = PUBLISHED[family]
    unet = configs["unet"] | NARROW | {"block_out_channels": [8, 16, 16], "attention_head_dim": heads}
    unet |= {"down_block_types": unet["down_block_types"][1:], "up_block_types": unet["up_block_types"][:-1]}
    # With an old version stamp, diffusers raises a small sample_size to 64.
    unet |= {"cross_attention_dim": 16, "sample_size": 8, "_diffusers_version": diffusers.__version__}
    text = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2, "num_hidden_layers": 2}
    return diffusers.StableDiffusionPipeline(
        vae=tiny_vae(family),
        text_encoder=random_model(configs["text_encoder"] | text | {"vocab_size": len(VOCABULARY)}),
        tokenizer=CLIPTokenizer.from_pretrained(write_tokenizer(OUT / family / "tokenizer", pad)),
        unet=random_model(unet),
        scheduler=from_config(configs["scheduler"]),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )


def save(pipeline: diffusers.DiffusionPipeline, folder: Path) -> None:
    pipeline.to(torch.float16).save_pretrained(folder)
    for path in folder.rglob("*config.json"):
        config = json.loads(path.read_text())
        write_json(path, {key: value for key, value in config.items() if not key.endswith("name_or_path")})
    if folder.name == "ddpm":  # google/ddpm-cifar10-32 has no subfolders
        for component in ("unet", "scheduler"):
            shutil.copytree(folder / component, folder, dirs_exist_ok=True)
            shutil.rmtree(folder / component)
    if folder.name in ("sd1", "sd2"):  # the published tokenizer files; sd-turbo keeps today's tokenizer.json
        shutil.rmtree(folder / "tokenizer")
        write_tokenizer(folder / "tokenizer", pipeline.tokenizer.pad_token)
    if folder.name == "sd-turbo":
        for name in ("vocab.json", "merges.txt", "special_tokens_map.json"):
            (folder / "tokenizer" / name).unlink()


def arguments(case: Config) -> Config:
    count = case["count"]
    given = {"num_inference_steps": case["steps"]}
    given["generator"] = [torch.Generator().manual_seed(case["seed"] + index) for index in range(count)]
    if "class" in case:
        return given | {"class_labels": [case["class"]] * count, "guidance_scale": case["guidance"]}
    if "prompt" not in case:
        return given | {"batch_size": count}
    given |= {key: case[key] for key in ("prompt", "width", "height")}
    given |= {"negative_prompt": case.get("negativePrompt"), "num_images_per_prompt": count}
    return given | {"guidance_scale": case["guidance"]}


def write(name: str, pipeline: diffusers.DiffusionPipeline, cases: list[Config], **given: object) -> None:
    folder = OUT / name
    save(pipeline, folder)
    loaded = type(pipeline).from_pretrained(folder, dtype=torch.float32)
    loaded.set_progress_bar_config(disable=True)
    (folder / "expected").mkdir()
    for case in cases:
        images = loaded(**{key: value for key, value in arguments(case).items() if value is not None}, **given).images
        case["images"] = [f"expected/{case['name']}-{index}.png" for index in range(len(images))]
        for image, path in zip(images, case["images"], strict=True):
            pixels = np.asarray(image)
            saturated = np.isin(pixels, (0, 255)).mean()
            print(name, path, f"deviation {pixels.std():.0f}, saturated {saturated:.0%}")
            assert pixels.std() > 20 and saturated < 0.3, "such an image would hide mistakes"
            image.save(folder / path)
    write_json(folder / "cases.json", cases)


def case(name: str, steps: int, guidance: float, seed: int, size: tuple[int, int] = (64, 64), **rest: str) -> Config:
    settings = {"steps": steps, "guidance": guidance, "width": size[0], "height": size[1], "seed": seed, "count": 2}
    return {"name": name, **settings, **rest}


def main() -> None:
    torch.set_num_threads(1)
    for name in ("dit", "ddpm", "sd1", "sd2", "sd-turbo"):
        shutil.rmtree(OUT / name, ignore_errors=True)
    write("dit", dit(), [case("guided", 5, 4, 10) | {"class": 207}, case("unguided", 4, 1, 20) | {"class": 1}])
    write("ddpm", ddpm(), [case("ancestral", 50, 1, 30, (16, 16))])
    for family, heads, pad in (("sd1", 2, END), ("sd2", [1, 2, 2], "!")):
        negative = case("negative", 4, 3, 50, (72, 56), prompt=CAFE, negativePrompt="blurry, dark")
        write(family, stable_diffusion(family, heads, pad), [case("guided", 5, 7.5, 40, prompt=FOX), negative])
    turbo = [case("one-step", 1, 1, 60, prompt=FOX), case("two-steps", 2, 1, 70, (48, 80), prompt=CAFE)]
    write("sd-turbo", stable_diffusion("sd-turbo", [1, 2, 2], "!"), turbo)


if __name__ == "__main__":
    main()
