"""Writes the tiny SDXL and PixArt pipelines in test/fixtures/pipelines, and the images that diffusers draws with them.

test/fixtures/variants holds what it draws when a tiny pipeline has other configs, weights or settings.
"""

import json
import shutil
from pathlib import Path

import diffusers
import numpy as np
import sentencepiece
import torch
from clip_vocabulary import CORPUS, END, VOCABULARY, write_tokenizer
from families import save
from random_models import FIXTURES, PUBLISHED, Config, from_config, noise, random_model, write_json
from safetensors.torch import load_file
from tiny_pipelines import CAFE, FOX, NARROW, OUT, arguments, case, tiny_vae, write
from transformers import CLIPTokenizer, T5Tokenizer

from samplers import LATENT_SCHEDULERS, SCHEDULERS

VARIANTS = FIXTURES / "variants"
PIXART = {"num_attention_heads": 2, "attention_head_dim": 12, "cross_attention_dim": 24, "caption_channels": 16}
PIXART |= {"num_layers": 2, "sample_size": 8}
SDXS = {"mid_block_type": None, "only_cross_attention": [True, False, False], "use_linear_projection": True}
SDXS |= {"down_block_types": ["DownBlock2D", "CrossAttnDownBlock2D", "CrossAttnDownBlock2D"]}
SDXS |= {"up_block_types": ["CrossAttnUpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D"]}


def tiny_clip(config: Config, width: int, layers: int) -> torch.nn.Module:
    sizes = {"hidden_size": width, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": layers}
    return random_model(config | sizes | {"vocab_size": len(VOCABULARY), "projection_dim": 12})


def sdxl() -> diffusers.DiffusionPipeline:
    configs, folder = PUBLISHED["sdxl"], OUT / "sdxl"
    unet = configs["unet"] | NARROW | {"block_out_channels": [8, 8, 16], "attention_head_dim": [1, 1, 2]}
    unet |= {"transformer_layers_per_block": [1, 2, 1], "cross_attention_dim": 24, "sample_size": 8}
    unet |= {"addition_time_embed_dim": 4, "projection_class_embeddings_input_dim": 6 * 4 + 12}
    return diffusers.StableDiffusionXLPipeline(
        vae=tiny_vae("sdxl"),
        text_encoder=tiny_clip(configs["text_encoder"], 8, 3),
        text_encoder_2=tiny_clip(configs["text_encoder_2"], 16, 3),
        tokenizer=CLIPTokenizer.from_pretrained(write_tokenizer(folder / "tokenizer", END)),
        tokenizer_2=CLIPTokenizer.from_pretrained(write_tokenizer(folder / "tokenizer_2", "!")),
        unet=random_model(unet),
        scheduler=from_config(configs["scheduler"]),
        add_watermarker=False,
    )


def write_sdxl() -> None:
    shutil.rmtree(OUT / "sdxl", ignore_errors=True)
    cases = [
        case("guided", 4, 5, 80, prompt=FOX),
        case("negative", 3, 3, 90, (72, 40), prompt=CAFE, negativePrompt="blurry, dark"),
        case("empty-negative", 2, 3, 100, (32, 32), prompt=FOX, negativePrompt=""),
        case("unguided", 2, 1, 110, (32, 48), prompt=CAFE),
    ]
    write("sdxl", sdxl(), [cases[0], *(each | {"count": 1} for each in cases[1:])])
    for name in ("tokenizer", "tokenizer_2"):
        (OUT / "sdxl" / name / "tokenizer.json").unlink()
        write_tokenizer(OUT / "sdxl" / name, END if name == "tokenizer" else "!")


def write_sentencepiece(folder: Path) -> Path:
    """As PixArt publishes its tokenizer: SentencePiece's own file, and no tokenizer.json."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with (folder / "spiece.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter([CORPUS, FOX, CAFE.lower()]),
            model_writer=file,
            **{"vocab_size": 48, "hard_vocab_limit": False, "normalization_rule_name": "identity", "minloglevel": 2},
            **{"pad_id": 0, "eos_id": 1, "unk_id": 2, "bos_id": -1},
        )
    write_json(folder / "tokenizer_config.json", {"tokenizer_class": "T5Tokenizer", "extra_ids": 2, "legacy": True})
    return folder


def write_pixart() -> None:
    folder, configs = OUT / "pixart", PUBLISHED["pixart"]
    shutil.rmtree(folder, ignore_errors=True)
    text = {"model_type": "t5", "vocab_size": 64, "d_model": 16, "d_kv": 4, "d_ff": 24, "num_heads": 2, "num_layers": 2}
    pipeline = diffusers.PixArtSigmaPipeline(
        tokenizer=T5Tokenizer.from_pretrained(write_sentencepiece(folder / "tokenizer")),
        text_encoder=random_model(text | {"feed_forward_proj": "gated-gelu"}),
        vae=tiny_vae("sdxl"),
        transformer=random_model(configs["transformer"] | PIXART),
        scheduler=from_config(configs["scheduler"]),
    )
    cases = [
        case("guided", 4, 4.5, 120, prompt=FOX),
        case("negative", 3, 3, 130, (80, 48), prompt=CAFE, negativePrompt="Blurry, dark") | {"count": 1},
        case("unguided", 2, 1, 140, (32, 48), prompt=CAFE) | {"count": 1},
    ]
    # diffusers has no table of sizes for so small a model.
    write("pixart", pipeline, cases, use_resolution_binning=False)
    write_sentencepiece(folder / "tokenizer")


def variant(source: str, name: str, options: Config, changes: Config | None = None, **given: object) -> Config:
    """`changes` go into the configs, by folder. A changed denoiser gets seeded weights."""
    index = json.loads((OUT / source / "model_index.json").read_text())
    index |= (changes or {}).get("index", {})
    parts = {}
    for part, keys in (changes or {}).items():
        if part != "index":
            file = "scheduler_config.json" if part == "scheduler" else "config.json"
            config = json.loads((OUT / source / part / file).read_text()) | keys
            parts[part] = from_config(config) if part == "scheduler" else random_model(config)
    pipeline = getattr(diffusers, index["_class_name"]).from_pretrained(OUT / source, dtype=torch.float32, **parts)
    pipeline.register_to_config(**(changes or {}).get("index", {}))
    pipeline.set_progress_bar_config(disable=True)
    if isinstance(pipeline, diffusers.StableDiffusionPipeline):
        # diffusers still looks for the norm where transformers 4 kept it.
        pipeline.text_encoder.__dict__["text_model"] = pipeline.text_encoder
    if scheduler := given.pop("scheduler", None):
        pipeline.scheduler = getattr(diffusers, scheduler[0]).from_config(pipeline.scheduler.config, **scheduler[1])
    options = {"prompt": FOX, "seed": 5, "count": 1, "width": 32, "height": 32} | options
    settings = arguments({"steps": None, "guidance": options.get("cfgScale")} | options) | given
    image = pipeline(**{key: value for key, value in settings.items() if value is not None}).images[0]
    assert np.asarray(image).std() > 15, "such an image would hide mistakes"
    image.save(VARIANTS / f"{name}.png")
    denoiser = parts.get("unet") or parts.get("transformer")
    shapes = denoiser and {key: list(value.shape) for key, value in denoiser.state_dict().items()}
    known = {key: list(value.shape) for key, value in stored_shapes(OUT / source).items()}
    changed = shapes and {key: shapes.get(key) for key in {*shapes, *known} if shapes.get(key) != known.get(key)}
    return {
        "source": source,
        "name": name,
        "options": options,
        "changes": changes,
        "shapes": changed and dict(sorted(changed.items())),
    }


def stored_shapes(folder: Path) -> dict[str, torch.Tensor]:
    part = "unet" if (folder / "unet").exists() else "transformer"
    return load_file(folder / part / "diffusion_pytorch_model.safetensors")


def write_variants() -> None:
    shutil.rmtree(VARIANTS, ignore_errors=True)
    VARIANTS.mkdir()
    few, trailing = {"steps": 4, "cfgScale": 3}, {"timestep_spacing": "trailing"}
    named = [variant("sdxl", name, few | {"sampler": name}, scheduler=kind) for name, kind in LATENT_SCHEDULERS.items()]
    multistep, keys = SCHEDULERS["dpm++2m"]
    curves = {"exponential": "use_exponential_sigmas", "beta": "use_beta_sigmas", "lu": "use_lu_lambdas"}
    for name, key in curves.items():
        options = few | {"sampler": "dpmpp_2m", "schedule": name}
        named.append(variant("sdxl", name, options, scheduler=(multistep, keys | {key: True})))
    lcm = {"unet": {"time_cond_proj_dim": 9}, "scheduler": {"_class_name": "LCMScheduler"}}
    once = {"num_inference_steps": 1, "guidance_scale": 0}
    euler, x0 = "EulerDiscreteScheduler", {"prediction_type": "sample"}
    alpha = {"index": {"_class_name": "PixArtAlphaPipeline"}}
    long = {"prompt": "the red fox in snow " * 40, "steps": 2}
    cases = [
        *named,
        variant("sd1", "clip-skip", few | {"clipSkip": 2}, clip_skip=1),
        variant("sdxl", "clip-skip-xl", few | {"clipSkip": 3, "negativePrompt": FOX}, clip_skip=1),
        variant("sdxl", "encoded-empty-prompt", few, {"index": {"force_zeros_for_empty_prompt": False}}),
        # These take their steps and guidance from their names and their files.
        variant("sd1", "consistency", {}, lcm | {"index": {"_class_name": "LatentConsistencyModelPipeline"}}),
        variant("sdxl", "consistency-xl", {"cfgScale": 8, "width": 48}, lcm, num_inference_steps=4),
        variant("sd1", "sdxs", {}, {"unet": SDXS, "scheduler": {"_class_name": "DEISMultistepScheduler"}}, **once),
        variant(
            "sdxl",
            "sdxl-turbo",
            {},
            {"scheduler": {"_class_name": "EulerAncestralDiscreteScheduler"} | trailing},
            **once,
        ),
        variant("sdxl", "sdxl_lightning_2step", {}, scheduler=(euler, trailing), **once | {"num_inference_steps": 2}),
        variant("sdxl", "sdxl_lightning_1step_unet_x0", {}, scheduler=(euler, trailing | x0), **once),
        variant("pixart", "sigma-long-prompt", long, use_resolution_binning=False),
        variant("pixart", "alpha-long-prompt", long, alpha, use_resolution_binning=False),
        variant("pixart", "binned", {"steps": 2, "width": 56, "height": 40}, {"transformer": {"sample_size": 32}}),
    ]
    (VARIANTS / "cases.json").write_text("[\n" + ",\n".join(json.dumps(each) for each in cases) + "\n]\n")


def write_sized_pixart() -> None:
    """PixArt-α at 1024 pixels is told the picture's size. Its config has the class's earlier name."""
    config = PUBLISHED["pixart"]["transformer"] | PIXART | {"sample_size": 128}
    del config["use_additional_conditions"]
    model = random_model(config)
    mask = torch.tensor([[1, 1, 1, 0, 0], [1, 0, 0, 0, 0]])
    inputs = {"sample": noise(1, 2, 4, 6, 10), "timesteps": torch.tensor([981, 20]), "context": noise(2, 2, 5, 16)}
    sizes = {"resolution": torch.tensor([[48.0, 80]] * 2), "aspect_ratio": torch.tensor([[0.6]] * 2)}
    output = model(inputs["sample"], inputs["context"], inputs["timesteps"], sizes, encoder_attention_mask=mask).sample
    save(
        "pixart-sized", inputs | {"mask": mask, "output": output}, config | {"_class_name": "Transformer2DModel"}, model
    )


def main() -> None:
    torch.set_num_threads(1)
    write_sdxl()
    write_pixart()
    write_sized_pixart()
    write_variants()


if __name__ == "__main__":
    main()
