"""Writes the cases of tiny autoencoders and T5 encoders in test/fixtures/models. It downloads google/flan-t5-base."""

import diffusers
import torch
import transformers
from families import Tensors, save
from random_models import Config, noise, random_model, seeded_weight
from torch import nn

TINY = {"_class_name": "AutoencoderTiny", "encoder_block_out_channels": [8] * 4, "decoder_block_out_channels": [8] * 4}
TINY_OPTIONS = {
    "_class_name": "AutoencoderTiny",
    "encoder_block_out_channels": [6, 6],
    "decoder_block_out_channels": [10, 10],
    "num_encoder_blocks": [2, 1],
    "num_decoder_blocks": [1, 2],
    "in_channels": 1,
    "out_channels": 1,
    "latent_channels": 5,
    "act_fn": "silu",
    "scaling_factor": 0.7,
    "shift_factor": 0.2,
}
T5 = {"model_type": "t5", "vocab_size": 50, "d_model": 12, "d_kv": 5, "d_ff": 20, "num_layers": 3, "num_heads": 2}

FLAN = "google/flan-t5-base"
PROMPTS = [
    "a red fox",
    "An oil painting of a lighthouse on a cliff at dusk, with gulls over the waves and two small boats far below.",
]
KEPT_CHANNELS = slice(None, None, 8)


def add_pool(block: nn.Module, name: str) -> None:
    """The branch that the authors' later models add to a block's input, which diffusers lacks."""
    width = block.conv[0].in_channels
    wide = 4 * width
    block.pool = nn.Sequential(
        nn.Conv2d(width, wide, 1, bias=False), nn.GroupNorm(4, wide), nn.ReLU(), nn.Conv2d(wide, width, 1, bias=False)
    )
    for key, parameter in block.pool.named_parameters(f"{name}.pool"):
        parameter.copy_(seeded_weight(key, parameter.shape))
    block.register_forward_pre_hook(lambda own, inputs: inputs[0] + own.pool(inputs[0]))


def autoencode(vae: diffusers.AutoencoderTiny) -> Tensors:
    factor, shift = vae.config.scaling_factor, vae.config.shift_factor
    latents = 2 * noise(1, 2, vae.config.latent_channels, 3, 2)
    decoded = vae.decode(latents / factor + shift).sample
    return {"latents": latents, "decoded": decoded, "encoded": (vae.encode(decoded).latents - shift) * factor}


def write_tiny(name: str, config: Config, pooled: tuple[str, ...] = ()) -> None:
    vae = random_model(config)
    for block in pooled:
        add_pool(vae.get_submodule(block), block)
    save(name, autoencode(vae), config, vae)


def write_t5(name: str, config: Config) -> None:
    """Long enough to reach every bucket of relative positions."""
    model, ids = random_model(config), torch.randint(50, (1, 150), generator=torch.Generator().manual_seed(1))
    save(name, {"ids": ids, "output": model(ids).last_hidden_state[0]}, config, model)


def write_flan() -> None:
    """The prompts go through as one padded batch with a mask, as PixArt's do."""
    batch = transformers.AutoTokenizer.from_pretrained(FLAN)(PROMPTS, padding=True, return_tensors="pt")
    output = transformers.T5EncoderModel.from_pretrained(FLAN).eval()(**batch).last_hidden_state
    real = batch.attention_mask.bool()
    save(
        "flan-t5-base", {"ids": batch.input_ids[real], "lengths": real.sum(1), "output": output[real][:, KEPT_CHANNELS]}
    )


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    write_tiny("vae-tiny", TINY)
    write_tiny("vae-tiny-options", TINY_OPTIONS)
    write_tiny("vae-tiny-pool", TINY, ("encoder.layers.12", "decoder.layers.2", "decoder.layers.3"))
    write_t5("t5-relu", T5)
    write_t5("t5-gated", T5 | {"feed_forward_proj": "gated-gelu"})
    write_flan()


if __name__ == "__main__":
    main()
