"""The parts of FLUX.2-klein-4B, FLUX.1-schnell and Z-Image at their published sizes."""

import torch
import transformers
from random_models import PUBLISHED, Config, from_config

QWEN3_4B = {
    "model_type": "qwen3",
    "hidden_size": 2560,
    "intermediate_size": 9728,
    "num_hidden_layers": 36,
    "num_key_value_heads": 8,
    "rope_theta": 1e6,
    "tie_word_embeddings": True,
}
T5_XXL = {
    "model_type": "t5",
    "d_model": 4096,
    "d_ff": 10240,
    "num_heads": 64,
    "num_layers": 24,
    "feed_forward_proj": "gated-gelu",
}
FLUX_VAE = PUBLISHED["sd1"]["vae"] | {
    "latent_channels": 16,
    "sample_size": 1024,
    "scaling_factor": 0.3611,
    "shift_factor": 0.1159,
    "use_quant_conv": False,
    "use_post_quant_conv": False,
}
KLEIN_4B = {
    "_class_name": "Flux2Transformer2DModel",
    "num_layers": 5,
    "num_single_layers": 20,
    "num_attention_heads": 24,
    "joint_attention_dim": 7680,
    "guidance_embeds": False,
}
FULL_SIZE: dict[str, dict[str, Config]] = {
    "klein": {"transformer": KLEIN_4B, "text_encoder": QWEN3_4B, "vae": {"_class_name": "AutoencoderKLFlux2"}},
    "flux": {
        "transformer": {"_class_name": "FluxTransformer2DModel"},
        "text_encoder": PUBLISHED["sd1"]["text_encoder"],
        "text_encoder_2": T5_XXL,
        "vae": FLUX_VAE,
    },
    "z-image": {"transformer": {"_class_name": "ZImageTransformer2DModel"}, "text_encoder": QWEN3_4B, "vae": FLUX_VAE},
}


def empty_model(config: Config) -> torch.nn.Module:
    """It takes no memory for its weights."""
    with torch.device("meta"):
        if config.get("model_type") == "qwen3":
            return transformers.Qwen3ForCausalLM(transformers.Qwen3Config(**config))
        return from_config(config)


def shapes_of(model: torch.nn.Module) -> dict[str, list[int]]:
    """Without the second names of tied tables, as in the published files."""
    tied = ("lm_head.weight", "encoder.embed_tokens.weight")
    return {key: list(value.shape) for key, value in model.state_dict().items() if key not in tied}
