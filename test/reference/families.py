"""Writes test/fixtures/models: what diffusers and transformers compute on tiny models of every family.

A case is one safetensors file of inputs and outputs. Its metadata holds the config and the weights' names and shapes;
the weights themselves are drawn again from their names.
"""

import json
import tempfile
from pathlib import Path

import diffusers
import torch
from clip_vocabulary import write_tokenizer
from random_models import FIXTURES, PUBLISHED, Config, noise, random_model, tie_embedders
from safetensors.torch import save_file
from transformers import CLIPTokenizer

OUT = FIXTURES / "models"
ASSETS = Path(__file__).parent.parent.parent / "assets"
Tensors = dict[str, torch.Tensor]

NARROW = {"norm_num_groups": 4, "layers_per_block": 1}
DIT = {"num_attention_heads": 2, "attention_head_dim": 12, "num_layers": 3, "sample_size": 8}
PLAIN_DIT = DIT | {"_class_name": "DiTTransformer2DModel", "num_embeds_ada_norm": 7}
UNET = NARROW | {
    "_class_name": "UNet2DModel",
    "sample_size": [8, 12],
    "block_out_channels": [16, 24],
    "down_block_types": ["DownBlock2D", "AttnDownBlock2D"],
    "up_block_types": ["AttnUpBlock2D", "UpBlock2D"],
}
SD = NARROW | {"block_out_channels": [8, 16, 24, 24], "cross_attention_dim": 12}
TEXT = {"vocab_size": 50, "hidden_size": 24, "intermediate_size": 40, "num_attention_heads": 3, "num_hidden_layers": 2}
VAE = NARROW | {"block_out_channels": [8, 16], "sample_size": 16}
VAE |= {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}

# A config, and the height and width to run it at.
DENOISERS: dict[str, tuple[Config, int, int]] = {
    "dit-xl": (PUBLISHED["dit-xl"]["transformer"] | DIT, 8, 8),
    "dit-separate-embedders": (PLAIN_DIT, 8, 8),
    "dit-options": (
        PLAIN_DIT
        | {"activation_fn": "gelu", "attention_bias": False, "norm_elementwise_affine": True, "norm_eps": 0.01}
        | {"patch_size": 4, "in_channels": 3, "out_channels": 6},
        12,
        12,
    ),
    "ddpm-cifar10": (PUBLISHED["ddpm-cifar10"]["unet"] | NARROW | {"block_out_channels": [8, 16, 16, 16]}, 16, 16),
    "ddpm-celebahq": (
        PUBLISHED["ddpm-celebahq"]["unet"] | NARROW | {"block_out_channels": [8, 8, 16, 16, 24, 24], "out_channels": 1},
        64,
        32,
    ),
    "unet-scale-shift": (UNET | {"resnet_time_scale_shift": "scale_shift", "num_class_embeds": 5}, 8, 12),
    "unet-options": (
        UNET
        | {"center_input_sample": True, "time_embedding_dim": 20, "mid_block_scale_factor": 1.5, "act_fn": "gelu"}
        | {"attn_norm_num_groups": 2, "norm_eps": 0.01, "out_channels": 6, "layers_per_block": 2},
        8,
        12,
    ),
    "unet-no-middle": (UNET | {"mid_block_type": None, "act_fn": "relu"}, 8, 12),
    "unet-plain-middle": (UNET | {"add_attention": False}, 8, 12),
    "sd1": (PUBLISHED["sd1"]["unet"] | SD | {"attention_head_dim": 2, "layers_per_block": 2}, 16, 16),
    "sd2": (PUBLISHED["sd2"]["unet"] | SD | {"attention_head_dim": [1, 2, 4, 3]}, 13, 18),
    "sd-turbo": (PUBLISHED["sd-turbo"]["unet"] | SD | {"attention_head_dim": [1, 2, 4, 3]}, 16, 9),
    "sd-options": (
        SD
        | {"_class_name": "UNet2DConditionModel", "sample_size": 8, "block_out_channels": [8, 16]}
        | {"down_block_types": ["DownBlock2D", "CrossAttnDownBlock2D"], "up_block_types": ["CrossAttnUpBlock2D"] * 2}
        | {"layers_per_block": [2, 1], "transformer_layers_per_block": [1, 2], "attention_head_dim": 4}
        | {"resnet_time_scale_shift": "scale_shift", "center_input_sample": True, "mid_block_scale_factor": 2}
        | {"time_embedding_dim": 20, "flip_sin_to_cos": False, "freq_shift": 1, "norm_eps": 0.01},
        7,
        8,
    ),
}
# A config, the latents' height and width, and whether to tile.
VAES: dict[str, tuple[Config, int, int, bool]] = {
    "vae-sd1": (PUBLISHED["sd1"]["vae"] | {"norm_num_groups": 4, "block_out_channels": [8, 8, 16, 16]}, 3, 4, False),
    "vae-options": (
        PUBLISHED["sd-turbo"]["vae"]
        | VAE
        | {"scaling_factor": 0.36, "shift_factor": 0.12, "latent_channels": 6, "act_fn": "gelu"}
        | {"use_quant_conv": False, "use_post_quant_conv": False, "mid_block_add_attention": False},
        10,
        5,
        False,
    ),
    "vae-tiled": (PUBLISHED["sd2"]["vae"] | VAE, 13, 16, True),
}
PROMPTS = [
    "",
    " \t\n ",
    "A Photo of  the RED fox,\nin the snow...",
    "café naïve Ångström",
    "cafe\u0301 nai\u0308ve A\u030angstro\u0308m",
    "ΟΔΥΣΣΕΥΣ İstanbul STRAẞE ǅ ﬁ",
    "🦊 a fox👍🏽 👩‍👩‍👧 🇯🇵❤️",
    "雪の中の狐，写真。 여우 ثعلب लोमड़ी",
    "it's they'RE we'll o'clock ’s 1984 ½ ²",
    "wow! wow!! !? a!b",
    "<|startoftext|>a fox<|endoftext|> in <|ENDOFTEXT|> snow,<|endoftext|>",
    "a\u00a0b\u200bc\ufeffd\u0085e\u001cf\u3000g\x00h",
    "&amp; #1 <b> constructor __proto__",
    "fox " * 75,
    "fox " * 76,
    "a café in the snow 🦊 " * 40,
]


def save(name: str, tensors: Tensors, config: Config | None = None, model: torch.nn.Module | None = None) -> None:
    metadata = None
    if model:
        shapes = {key: list(value.shape) for key, value in model.state_dict().items()}
        metadata = {"model": json.dumps({"config": config, "shapes": shapes}, separators=(",", ":"))}
    save_file(
        {key: value.float().contiguous() for key, value in tensors.items()}, OUT / f"{name}.safetensors", metadata
    )


def denoise(model: torch.nn.Module, height: int, width: int) -> Tensors:
    config = model.config
    inputs = {"sample": noise(1, 2, config.in_channels, height, width), "timesteps": torch.tensor([981, 20])}
    if isinstance(model, diffusers.UNet2DConditionModel):
        inputs["context"] = noise(2, 2, 5, config.cross_attention_dim)
    elif classes := config.get("num_embeds_ada_norm"):
        inputs["labels"] = torch.tensor([3, classes])  # the second is the null class
    elif classes := config.get("num_class_embeds"):
        inputs["labels"] = torch.tensor([3, classes - 1])
    return inputs | {"output": model(*inputs.values()).sample}


def autoencode(vae: diffusers.AutoencoderKL, height: int, width: int) -> Tensors:
    factor, shift = vae.config.scaling_factor, vae.config.shift_factor or 0
    latents = noise(1, 2, vae.config.latent_channels, height, width)
    decoded = vae.decode(latents / factor + shift).sample
    # The decoded images serve as the encoder's input too.
    return {"latents": latents, "decoded": decoded, "encoded": (vae.encode(decoded).latent_dist.mean - shift) * factor}


def tokenize(folder: Path) -> list[Config]:
    tokenizer = CLIPTokenizer.from_pretrained(folder)
    padded = tokenizer(PROMPTS, padding="max_length", truncation=True).input_ids
    return [
        {"text": text, "ids": ids, "truncated": len(tokenizer(text).input_ids) > len(ids)}
        for text, ids in zip(PROMPTS, padded, strict=True)
    ]


def write_token_ids() -> None:
    expected = {name: tokenize(FIXTURES / "pipelines" / name / "tokenizer") for name in ("sd1", "sd2", "sd-turbo")}
    with tempfile.TemporaryDirectory() as folder:
        (write_tokenizer(Path(folder)) / "special_tokens_map.json").unlink()
        (Path(folder) / "tokenizer_config.json").write_text('{"model_max_length": 12}')
        expected["bare"] = tokenize(Path(folder))
    (OUT / "token-ids.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


def write_layouts() -> None:
    """One small model in each of the ways that diffusers stores weights."""
    config = PLAIN_DIT | {"num_attention_heads": 1, "attention_head_dim": 8, "num_layers": 1}
    model = random_model(config)
    # These values survive both half-width types, so one output serves every layout.
    for parameter in model.parameters():
        parameter.copy_(parameter.bfloat16().half())
    save("layouts", denoise(model, 8, 8))
    model.save_pretrained(OUT / "layouts" / "sharded", max_shard_size="8KB")
    model.save_pretrained(OUT / "layouts" / "bin", safe_serialization=False)
    model.half().save_pretrained(OUT / "layouts" / "fp16-variant", variant="fp16")
    model.bfloat16().save_pretrained(OUT / "layouts" / "bf16")


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    for name, (config, height, width) in DENOISERS.items():
        model = random_model(config)
        save(name, denoise(tie_embedders(model) if name == "dit-xl" else model, height, width), config, model)
    for name, (config, height, width, tiled) in VAES.items():
        vae = random_model(config)
        vae.use_tiling = tiled
        save(name, autoencode(vae, height, width), config, vae)
    for family in ("sd1", "sd2"):
        config = PUBLISHED[family]["text_encoder"] | TEXT
        model, ids = random_model(config), torch.randint(50, (2, 77), generator=torch.Generator().manual_seed(1))
        save(f"clip-{family}", {"ids": ids, "output": model(ids)[0]}, config, model)
    for name, part in (("fashion-dit", "transformer"), ("fashion-unet", "unet")):
        model = diffusers.AutoModel.from_pretrained(str(ASSETS / name / part)).eval()
        save(name, denoise(model, model.config.sample_size, model.config.sample_size))
    write_layouts()
    write_token_ids()


if __name__ == "__main__":
    main()
