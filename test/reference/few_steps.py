"""Writes the tiny SDXL pipeline in test/fixtures/pipelines, and the images that diffusers draws with it."""

import shutil

import diffusers
import torch
from clip_vocabulary import END, VOCABULARY, write_tokenizer
from random_models import PUBLISHED, Config, from_config, random_model
from tiny_pipelines import CAFE, FOX, NARROW, OUT, case, tiny_vae, write
from transformers import CLIPTokenizer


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


def main() -> None:
    torch.set_num_threads(1)
    write_sdxl()


if __name__ == "__main__":
    main()
