"""Writes the tiny FLUX.2-klein, FLUX.1 and Z-Image pipelines in test/fixtures/pipelines, and diffusers' images."""

import json
import shutil
from collections.abc import Callable

import diffusers
import numpy as np
import torch
import transformers
from clip_vocabulary import VOCABULARY, write_tokenizer
from diffusers.pipelines.flux.pipeline_flux import calculate_shift
from diffusers.pipelines.flux2.pipeline_flux2_klein import compute_empirical_mu
from random_models import PUBLISHED, Config, random_model, seeded_weight, write_json
from safetensors.torch import load_file, save_file
from tiny_pipelines import CAFE, FOX, OUT, save
from tokenizers.pre_tokenizers import ByteLevel

Euler = diffusers.FlowMatchEulerDiscreteScheduler

LONG = "a fox in the snow, " * 60
CHAT = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>painter\n{% if enable_thinking is false %}now:{% endif %}{% endif %}"
)
VAE = {
    "block_out_channels": [8] * 4,
    "down_block_types": ["DownEncoderBlock2D"] * 4,
    "up_block_types": ["UpDecoderBlock2D"] * 4,
    "layers_per_block": 1,
    "norm_num_groups": 2,
    "latent_channels": 4,
}
JOINT = {"in_channels": 16, "num_layers": 1, "num_single_layers": 2, "num_attention_heads": 2}
# Its size is fixed and large, so the test draws it again.
Z_IMAGE_TIME = "t_embedder.mlp.0.weight"


def seeded(model: torch.nn.Module) -> torch.nn.Module:
    for key, parameter in model.eval().requires_grad_(False).named_parameters():
        parameter.copy_(seeded_weight(key, parameter.shape))
    return model


def vae(name: str, **changes: object) -> torch.nn.Module:
    model = random_model({"_class_name": name} | VAE | changes)
    model.decoder.conv_out.weight *= 0.5  # keeps the pixels off the ends of their range
    return model


def flux_vae() -> torch.nn.Module:
    return vae("AutoencoderKL", scaling_factor=0.36, shift_factor=0.12, use_quant_conv=False, use_post_quant_conv=False)


def qwen(layers: int) -> Config:
    merges = [("t", "h"), ("th", "e"), ("Ġ", "the"), ("o", "x"), ("Ġ", "f"), ("Ġf", "ox"), ("i", "n"), ("Ġ", "in")]
    tokens = [*sorted(ByteLevel.alphabet()), *map("".join, merges)]
    tokenizer = transformers.Qwen2Tokenizer({token: index for index, token in enumerate(tokens)}, merges)
    tokenizer.add_tokens(["<|im_start|>", "<|im_end|>"], special_tokens=True)
    tokenizer.chat_template = CHAT
    sizes = {
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 4,
    }
    config = transformers.Qwen3Config(
        vocab_size=len(tokenizer), num_hidden_layers=layers, rope_theta=500, tie_word_embeddings=True, **sizes
    )
    return {"tokenizer": tokenizer, "text_encoder": seeded(transformers.Qwen3ForCausalLM(config))}


def klein() -> diffusers.DiffusionPipeline:
    sizes = {"attention_head_dim": 16, "axes_dims_rope": [2, 4, 6, 4], "joint_attention_dim": 24, "mlp_ratio": 1.5}
    transformer = diffusers.Flux2Transformer2DModel(
        **JOINT, **sizes, timestep_guidance_channels=32, guidance_embeds=False
    )
    autoencoder = vae("AutoencoderKLFlux2")
    autoencoder.bn.running_mean.copy_(seeded_weight("mean", torch.Size([16])))
    autoencoder.bn.running_var.copy_(seeded_weight("variance.weight", torch.Size([16])) ** 3)
    return diffusers.Flux2KleinPipeline(
        Euler(shift=3, use_dynamic_shifting=True),
        autoencoder,
        transformer=seeded(transformer),
        is_distilled=True,
        **qwen(28),
    )


def flux() -> diffusers.DiffusionPipeline:
    sizes = {"attention_head_dim": 12, "axes_dims_rope": [2, 4, 6], "joint_attention_dim": 16}
    clip = {"hidden_size": 8, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 2}
    t5 = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 2, "num_heads": 2, "feed_forward_proj": "gated-gelu"}
    pieces = ["▁", "▁the", "▁fox", "▁in", "ing", *sorted(set(FOX + CAFE + "blurry, dark&;") - {" "})]
    scores = [("<pad>", 0.0), ("</s>", 0.0), ("<unk>", 0.0), *((piece, -2.0) for piece in pieces)]
    return diffusers.FluxPipeline(
        Euler(shift=3, use_dynamic_shifting=True, base_image_seq_len=8, max_image_seq_len=32),
        flux_vae(),
        random_model(PUBLISHED["sd1"]["text_encoder"] | clip | {"vocab_size": len(VOCABULARY)}),
        transformers.CLIPTokenizer.from_pretrained(write_tokenizer(OUT / "flux" / "tokenizer")),
        random_model({"model_type": "t5", "vocab_size": len(scores)} | t5),
        transformers.T5Tokenizer(scores, extra_ids=0),
        seeded(diffusers.FluxTransformer2DModel(**JOINT, **sizes, pooled_projection_dim=8, guidance_embeds=True)),
    )


def z_image() -> diffusers.DiffusionPipeline:
    sizes = {"dim": 24, "n_layers": 2, "n_refiner_layers": 1, "n_heads": 2, "n_kv_heads": 2, "axes_dims": [2, 4, 6]}
    transformer = seeded(diffusers.ZImageTransformer2DModel(in_channels=4, cap_feat_dim=8, **sizes))
    return diffusers.ZImagePipeline(Euler(shift=3), flux_vae(), transformer=transformer, **qwen(3))


def stored(name: str, pipeline: diffusers.DiffusionPipeline) -> diffusers.DiffusionPipeline:
    shutil.rmtree(OUT / name, ignore_errors=True)
    save(pipeline, OUT / name)
    (OUT / name / "expected").mkdir()
    loaded = type(pipeline).from_pretrained(OUT / name, dtype=torch.float32)
    loaded.set_progress_bar_config(disable=True)
    index = json.loads((OUT / name / "model_index.json").read_text())
    write_json(OUT / name / "model_index.json", index | {"_diffquant": {"width": 64, "height": 64}})
    return loaded


def drawer(name: str, pipeline: diffusers.DiffusionPipeline) -> Callable[..., None]:
    """A case has our `options`, and diffusers' `arguments` for the same two images. A variant changes the model."""
    cases = []

    def draw(case: str, options: Config, variant: str | None = None, **arguments: object) -> None:
        options = {"prompt": [FOX, CAFE], "width": 64, "height": 64, "seed": 10 * len(cases), "count": 2} | options
        images = [f"expected/{case}-{index}.png" for index in range(2)]
        for index, path in enumerate(images):
            given = {key: options[key] for key in ("width", "height")} | {"prompt": options["prompt"][index]}
            generator = torch.Generator().manual_seed(options["seed"] + index)
            image = pipeline(**given, **arguments, generator=generator).images[0]
            pixels = np.asarray(image)
            assert pixels.std() > 20 and np.isin(pixels, (0, 255)).mean() < 0.3, "such an image would hide mistakes"
            image.save(OUT / name / path)
        cases.append({"name": case, "variant": variant, "options": options, "images": images})
        write_json(OUT / name / "cases.json", cases)

    return draw


def write_schedules() -> None:
    unipc = diffusers.UniPCMultistepScheduler(use_flow_sigmas=True, prediction_type="flow_prediction")
    cases = []
    for scheduler in (Euler(), Euler(time_shift_type="linear"), unipc):
        scheduler.register_to_config(use_dynamic_shifting=True)
        config = dict(scheduler.config) | {"_class_name": type(scheduler).__name__, "_use_default_values": []}
        for tokens, steps in ((1024, 4), (4096, 7), (4608, 3)):
            for rule, mu in (
                ("size", calculate_shift(tokens)),
                ("size-and-steps", compute_empirical_mu(tokens, steps)),
            ):
                scheduler.set_timesteps(
                    steps, mu=mu, sigmas=None if scheduler is unipc else np.linspace(1, 1 / steps, steps)
                )
                cases.append(
                    {"config": config, "shiftsBy": rule, "tokens": tokens, "timesteps": scheduler.timesteps.tolist()}
                )
    (OUT / "klein" / "schedules.json").write_text(json.dumps(cases) + "\n")


def main() -> None:
    torch.set_num_threads(1)
    wide, tall, dark = {"width": 80, "height": 48}, {"width": 32, "height": 80}, "blurry, dark"

    pipeline = stored("klein", klein())
    write_schedules()
    draw = drawer("klein", pipeline)
    draw("distilled", {}, num_inference_steps=4)
    draw("long", tall | {"prompt": [LONG, "<|endoftext|>"], "steps": 2, "cfgScale": 3}, num_inference_steps=2)
    pipeline.register_to_config(is_distilled=False)
    draw("base", wide | {"steps": 3}, "base", num_inference_steps=3)

    pipeline = stored("flux", flux())
    draw = drawer("flux", pipeline)
    draw("dev", {"steps": 3}, num_inference_steps=3)
    options = wide | {"prompt": [LONG * 2, "a  fox &amp;"], "steps": 2, "cfgScale": 1}
    draw("dev-wide", options, num_inference_steps=2, guidance_scale=1)
    schnell = diffusers.FluxTransformer2DModel.from_config(pipeline.transformer.config, guidance_embeds=False)
    schnell.load_state_dict(pipeline.transformer.state_dict(), strict=False)
    pipeline.transformer, pipeline.scheduler = schnell, Euler()
    draw("schnell", tall, "schnell", num_inference_steps=4, guidance_scale=0)
    options = {"steps": 2, "cfgScale": 3, "negativePrompt": dark}
    draw("schnell-guided", options, "schnell", num_inference_steps=2, true_cfg_scale=3, negative_prompt=dark)

    pipeline = stored("z-image", z_image())
    weight = pipeline.transformer.get_parameter(Z_IMAGE_TIME)
    weight.data = seeded_weight(Z_IMAGE_TIME, weight.shape)
    path = OUT / "z-image" / "transformer" / "diffusion_pytorch_model.safetensors"
    save_file({key: value.clone() for key, value in load_file(path).items() if key != Z_IMAGE_TIME}, path)
    draw = drawer("z-image", pipeline)
    draw("turbo", {"prompt": ["fox", FOX * 3]}, "turbo", num_inference_steps=8, guidance_scale=0)
    options = {"width": 128, "height": 64, "steps": 3, "negativePrompt": dark}
    draw("guided", options, num_inference_steps=3, negative_prompt=dark)


if __name__ == "__main__":
    main()
