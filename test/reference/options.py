"""Writes test/fixtures/options: what one more key in a config does to the results of diffusers and transformers.

Every key is tried on every class, also on those that do not take it. Run it after families.py and video.py.
"""

import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from diffusers.loaders import TextualInversionLoaderMixin
from families import DENOISERS, denoise, save
from random_models import FIXTURES, Config, random_model, seeded_weight
from safetensors import safe_open

import samplers

OUT = FIXTURES / "options"
NETWORKS = ["unet-no-middle", "unet-plain-middle", "sd-options", "unet-motion", "dit-options", "wan"]
NETWORKS += ["vae-tiled", "clip-sd1", "umt5"]
SAMPLED_VALUES = 4


def each(values: dict[str, list[Any]]) -> list[Config]:
    return [{key: value} for key, choices in values.items() for value in choices]


NETWORK_CHANGES = [
    {"decay": 0.9999, "inv_gamma": 1.0, "optimization_step": 7, "use_ema_warmup": False},
    {"norm_eps": 0.5, "eps": 0.5, "_use_default_values": ["norm_eps", "eps"]},
    *each(
        {
            "act_fn": ["mish", "swish"],
            "activation_fn": ["gelu-approximate"],
            "addition_time_embed_dim": [256],
            "architectures": [["CLIPModel"]],
            "attention_type": [None],
            "center_input_sample": [None],
            "cross_attention_dim": [[12, 12]],
            "cross_attention_norm": ["layer_norm"],
            "dense_act_fn": ["relu"],
            "double_self_attention": [True],
            "down_block_types": [["UNetResDownBlock2D", "UNetResAttnDownBlock2D"]],
            "downsample_type": ["resnet"],
            "dropout": [0.5],
            "dual_cross_attention": [None],
            "hidden_act": ["gelu_new", "gelu_pytorch_tanh", "relu", "silu"],
            "interpolation_scale": [2],
            "is_causal": [False],
            "latents_mean": [[1, 2, 3, 4]],
            "latents_std": [[1, 2, 3, 4]],
            "mid_block_only_cross_attention": [True],
            "mid_block_scale_factor": [3],
            "norm_eps": [0.5],
            "only_cross_attention": [None, [False, False]],
            "projection_class_embeddings_input_dim": [2816],
            "qk_norm": ["rms_norm"],
            "resnet_out_scale_factor": [2],
            "resnet_skip_time_act": [True],
            "reverse_motion_num_attention_heads": [[1, 1]],
            "time_embedding_act_fn": ["silu"],
            "timestep_post_act": ["silu"],
            "upcast_attention": [None, True],
            "upsample_type": ["resnet"],
        }
    ),
]

SCHEDULER_CHANGES = [
    {"timestep_type": "continuous", "prediction_type": "v_prediction"},
    {"use_karras_sigmas": True, "use_lu_lambdas": True},
    {"use_karras_sigmas": True, "sigma_min": 0.5, "final_sigmas_type": "sigma_min"},
    {"predict_epsilon": False, "prediction_type": "epsilon"},
    {"trained_betas": [0.1] * 20, "num_train_timesteps": 20, "beta_schedule": "laplace", "beta_start": 0},
    *each(
        {
            "_class_name": ["LCMScheduler", "TCDScheduler", "SASolverScheduler", "FlaxPNDMScheduler", "OwnScheduler"],
            "algorithm_type": ["data_prediction"],
            "clip_sample": [None],
            "final_sigmas_type": ["denoise_to_zero"],
            "flow_shift": [0],
            "interpolation_type": ["log_linear"],
            "invert_sigmas": [True],
            "lambda_min_clipped": [-2.0],
            "lower_order_final": [None],
            "predict_x0": [False],
            "sample_max_value": [0],
            "set_alpha_to_one": [None],
            "shift_terminal": [0.1],
            "sigma_min": [0],
            "solver_type": ["taylor"],
            "stochastic_sampling": [True],
            "timestep_spacing": ["even"],
            "timestep_type": ["continuous"],
            "use_dynamic_shifting": [True],
            "use_exponential_sigmas": [True],
            "use_flow_sigmas": [True],
            "use_lu_lambdas": [True],
            "variance_type": ["unknown"],
        }
    ),
]
SCHEDULER = {"_class_name": "DDIMScheduler", **samplers.STABLE_DIFFUSION}
SAMPLERS = ["ddim", "ddpm", "plms", "euler", "dpm-solver-2", "dpm++2m", "unipc", *samplers.LATENT_SCHEDULERS]
STEPS = 5


def sampled(values: torch.Tensor) -> list[float]:
    """Mirrors `sampled` in test/options.ts."""
    flat = values.flatten()
    return [float(f"{flat[(i + 1) * len(flat) // SAMPLED_VALUES - 1]:.6g}") for i in range(SAMPLED_VALUES)]


def effects(run: Callable[[Config], torch.Tensor], changes: list[Config]) -> Config:
    """For each change: "same", some values of another result, or null where the reference gives none."""
    plain = run({})

    def effect(change: Config) -> str | list[float] | None:
        try:
            result = run(change)
        except Exception:  # noqa: BLE001 - the libraries refuse with errors of every kind
            return None
        return "same" if torch.equal(result, plain) else sampled(result)

    return {"plain": sampled(plain), "effects": [effect(change) for change in changes]}


def network_effects(name: str) -> Config:
    with safe_open(FIXTURES / "models" / f"{name}.safetensors", "pt") as file:
        stored, given = json.loads(file.metadata()["model"]), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118

    def run(change: Config) -> torch.Tensor:
        model = random_model(stored["config"] | change)
        assert {key: list(value.shape) for key, value in model.state_dict().items()} == stored["shapes"]
        for key, buffer in model.named_buffers():
            if key.endswith(".pe"):
                buffer.copy_(seeded_weight(key, buffer.shape))
        if "ids" in given:
            return model(torch.atleast_2d(given["ids"].long()))[0]
        if "latents" in given:
            return model.decode(given["latents"] / model.config.scaling_factor).sample
        inputs = [given["sample"], given["timesteps"]]
        if "labels" in given:
            inputs.append(given["labels"].long())
        if "context" in given:
            frames = given["sample"].shape[2] if isinstance(model, diffusers.UNetMotionModel) else 1
            inputs.append(given["context"].repeat_interleave(frames, 0))
        return model(*inputs).sample

    return effects(run, NETWORK_CHANGES)


def sampler_effects(sampler: str) -> Config:
    def run(change: Config) -> torch.Tensor:
        return torch.tensor(samplers.run(SCHEDULER | change, {"sampler": sampler, "steps": STEPS})["lastImage"])

    return effects(run, SCHEDULER_CHANGES)


def declared(first: int, *contents: str, **flags: bool) -> Config:
    return {str(first + i): {"content": content, **flags} for i, content in enumerate(contents)}


TOY = ["<toy>", "<toy>_1", "<toy>_2"]
CONFIG, ADDED, MARKERS = "tokenizer_config.json", "added_tokens.json", "special_tokens_map.json"
# A tokenizer's folder under test/fixtures, and keys to merge into its files.
CLIP, CLIP_JSON, T5 = "pipelines/sd1", "pipelines/sd-turbo", "video/wan"
TOKENIZERS: list[tuple[str, dict[str, Config]]] = [
    (CLIP, {ADDED: {token: 565 + i for i, token in enumerate(TOY)}}),
    (CLIP, {ADDED: {"<toy>_2": 902, "<toy>": 900, "<cat>": 700, "<cat>_1": 701}}),
    (CLIP, {ADDED: {"<Toy>": 565, "<Toy>_1": 566}}),
    (CLIP, {ADDED: {"fox": 565, "fox_1": 566, "$&": 567, "$&_1": 568}}),
    (CLIP, {CONFIG: {"added_tokens_decoder": declared(565, *TOY)}, ADDED: {"<cat>": 568}}),
    (CLIP, {CONFIG: {"added_tokens_decoder": declared(565, "<Toy>", "<Toy>_1", special=True)}}),
    (CLIP, {CONFIG: {"additional_special_tokens": TOY, "mask_token": "<cat>"}}),
    (CLIP, {MARKERS: {"additional_special_tokens": TOY}}),
    (CLIP, {MARKERS: {"pad_token": "<cat>", "sep_token": None}}),
    (CLIP, {CONFIG: {"padding_side": "left", "truncation_side": "left"}}),
    (CLIP, {CONFIG: {"split_special_tokens": True}, ADDED: {"<cat>": 565}}),
    (CLIP, {CONFIG: {"do_lower_case": False, "add_prefix_space": True, "add_bos_token": False}}),
    (CLIP_JSON, {ADDED: {token: 565 + i for i, token in enumerate(TOY)}}),
    (CLIP_JSON, {CONFIG: {"extra_special_tokens": TOY}}),
    (T5, {ADDED: {"<toy>": 900, "<toy>_1": 901}}),
    (T5, {CONFIG: {"added_tokens_decoder": declared(900, "<cat>", special=True), "truncation_side": "left"}}),
    (T5, {CONFIG: {"eos_token": "<pad>", "split_special_tokens": True}}),
]
PROMPTS = [
    "a <toy> in the snow",
    "<toy>,<toy><cat>",
    "a <Toy> <TOY>",
    "<toy> <toy>_1",
    "red foxes $& fox",
    "a<|endoftext|>b </s>",
    "the red " * 7 + "<toy> fox",
]
LENGTH = 16


def token_ids(source: str, files: dict[str, Config]) -> list[list[int]]:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(FIXTURES / source / "tokenizer", folder, dirs_exist_ok=True)
        for name, keys in files.items():
            path = Path(folder) / name
            path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | keys))
        if source == T5:
            return transformers.T5Tokenizer.from_pretrained(folder)(
                PROMPTS, max_length=LENGTH, truncation=True
            ).input_ids
        tokenizer = transformers.CLIPTokenizer.from_pretrained(folder)
        prompts = TextualInversionLoaderMixin().maybe_convert_prompt(PROMPTS, tokenizer)
        return tokenizer(prompts, padding="max_length", truncation=True).input_ids


def write(name: str, value: Config) -> None:
    (OUT / f"{name}.json").write_text(json.dumps(value, separators=(",", ":")) + "\n")


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    diffusers.logging.set_verbosity_error()
    transformers.logging.set_verbosity_error()
    OUT.mkdir(exist_ok=True)
    config = DENOISERS["sd-options"][0] | {"reverse_transformer_layers_per_block": [1, 3]}
    model = random_model(config)
    save("sd-reverse-depths", denoise(model, 7, 8), config, model)
    write("networks", {"changes": NETWORK_CHANGES, "cases": {name: network_effects(name) for name in NETWORKS}})
    cases = {sampler: sampler_effects(sampler) for sampler in SAMPLERS}
    write("samplers", {"config": SCHEDULER, "steps": STEPS, "changes": SCHEDULER_CHANGES, "cases": cases})
    short = [
        (source, files | {CONFIG: files.get(CONFIG, {}) | {"model_max_length": LENGTH}}) for source, files in TOKENIZERS
    ]
    tokenizers = [{"source": source, "files": files, "ids": token_ids(source, files)} for source, files in short]
    write("tokenizers", {"prompts": PROMPTS, "length": LENGTH, "cases": tokenizers})


if __name__ == "__main__":
    main()
