"""Writes the video fixtures: single networks in test/fixtures/models, and tiny pipelines in test/fixtures/video.

Run it after tiny_pipelines.py, whose Stable Diffusion 1 gets the motion adapter.
"""

import json
import shutil
import tempfile
from pathlib import Path

import diffusers
import numpy as np
import torch
import transformers
from families import NARROW, Tensors
from families import save as save_network
from gradients import digest, loss_of
from random_models import FIXTURES, PUBLISHED, Config, from_config, noise, random_model, seeded_weight, write_json
from safetensors.torch import save_file
from tiny_pipelines import CAFE, FOX, save

OUT = FIXTURES / "video"
WAN, ADAPTER = PUBLISHED["wan"], PUBLISHED["animatediff"]["motion_adapter"]
TRANSFORMER = WAN["transformer"] | {"num_attention_heads": 2, "attention_head_dim": 16, "num_layers": 2}
TRANSFORMER |= {"ffn_dim": 40, "freq_dim": 16, "text_dim": 12, "in_channels": 4, "out_channels": 4}
ENCODER = WAN["text_encoder"] | {"d_model": 12, "d_ff": 20, "d_kv": 4, "num_heads": 2, "num_layers": 2}
VAE = WAN["vae"] | {"base_dim": 4, "z_dim": 4, "num_res_blocks": 1, "dim_mult": [1, 2, 2, 4]}
VAE |= {"latents_mean": [-0.7, 0.1, 0.9, 1.5], "latents_std": [2.8, 1.4, 2.3, 1.1]}
MOTION_UNET = NARROW | {
    "_class_name": "UNetMotionModel",
    "sample_size": 8,
    "block_out_channels": [8, 16],
    "cross_attention_dim": 12,
    "down_block_types": ["CrossAttnDownBlockMotion", "DownBlockMotion"],
    "up_block_types": ["UpBlockMotion", "CrossAttnUpBlockMotion"],
    "num_attention_heads": 2,
    "motion_num_attention_heads": [1, 4],
    "motion_max_seq_length": 5,
    "temporal_transformer_layers_per_block": [2, 1],
    "use_motion_mid_block": False,
}
PIECES = ["▁a", "▁the", "▁fox", "▁red", "▁of", "▁in", "▁photo", "▁snow", "ing", "▁paint", "fé", "雪の", "▁"]
TEXTS = [
    "",
    FOX,
    CAFE,
    " two\n  lines\t",
    "cats &amp;amp; dogs &#233;&#x21;",
    "雪の中 🦊🦊 fox",
    "a </s> b",
    "fox " * 600,
]


def denoiser_case(name: str, config: Config, *clip: int) -> None:
    """The output for two timesteps, and the gradients' digests as gradients.py orders them."""
    model = random_model(config)
    for key, buffer in model.named_buffers():
        if key.endswith(".pe"):
            buffer.copy_(seeded_weight(key, buffer.shape))
    inputs = {"sample": noise(1, 2, 4, *clip), "timesteps": torch.tensor([981.5, 20]), "context": noise(2, 2, 5, 12)}
    kinds = (torch.nn.Linear, torch.nn.Conv2d, torch.nn.Conv3d)
    weights = {f"{key}.weight": module.weight for key, module in model.named_modules() if isinstance(module, kinds)}
    leaves = [leaf.requires_grad_() for leaf in (inputs["sample"], *(weights[key] for key in sorted(weights)))]
    copies = clip[0] if isinstance(model, diffusers.UNetMotionModel) else 1  # it takes a context for each frame
    output = model(inputs["sample"], inputs["timesteps"], inputs["context"].repeat_interleave(copies, 0)).sample
    gradients = torch.autograd.grad(loss_of(output), leaves)
    digests = torch.stack([digest(each.movedim(1, -1) if each.ndim == 4 else each) for each in gradients])
    tensors: Tensors = inputs | {"output": output, "digests": digests}
    save_network(name, {key: value.detach() for key, value in tensors.items()}, config, model)


def encoder_case() -> None:
    """Long enough to reach every bucket of relative positions."""
    config = ENCODER | {"vocab_size": 50}
    model, ids = random_model(config), torch.randint(50, (1, 150), generator=torch.Generator().manual_seed(1))
    save_network("umt5", {"ids": ids, "output": model(ids).last_hidden_state[0]}, config, model)


def tokenizer() -> transformers.T5Tokenizer:
    letters = sorted(set("".join([*TEXTS, "blurry, dark &é!"]).replace("🦊", "")) - set(" \n\t"))
    scores = [(piece, -2 - index / 7) for index, piece in enumerate(PIECES + letters)]
    return transformers.T5Tokenizer([("<pad>", 0.0), ("</s>", 0.0), ("<unk>", 0.0), *scores], extra_ids=0)


def with_sizes(folder: Path, **sizes: int) -> None:
    path = folder / "model_index.json"
    write_json(path, (json.loads(path.read_text()) if path.exists() else {}) | {"_diffquant": sizes})


def as_bytes(clips: np.ndarray) -> np.ndarray:
    pixels = (np.asarray(clips) * 255).round().astype(np.uint8)
    saturated = np.isin(pixels, (0, 255)).mean()
    print(pixels.shape, f"deviation {pixels.std():.0f}, saturated {saturated:.0%}")
    assert pixels.std() > 20 and saturated < 0.45, "such a clip would hide mistakes"
    return pixels


def draw(pipeline: diffusers.DiffusionPipeline, seed: int, frames: int, **settings: object) -> np.ndarray:
    """Two clips, as `CASES` in test/pipelines/video.test.ts asks for them."""
    pipeline.set_progress_bar_config(disable=True)
    settings |= {"num_frames": frames, "num_inference_steps": 4, "output_type": "np"}
    generators = [torch.Generator().manual_seed(seed + index) for index in range(2)]
    return as_bytes([pipeline(generator=generator, **settings).frames[0] for generator in generators])


def wan_clips() -> dict[str, np.ndarray]:
    folder, words, vae = OUT / "wan", tokenizer(), random_model(VAE)
    for key, parameter in vae.named_parameters():
        if key.endswith("gamma"):
            parameter += 1
    vae.decoder.conv_out.weight *= 0.6  # keeps the pixels off the ends of their range
    encoder = random_model(ENCODER | {"vocab_size": len(words)})
    save(diffusers.WanPipeline(words, encoder, vae, from_config(WAN["scheduler"]), random_model(TRANSFORMER)), folder)
    with_sizes(folder, frames=5, height=32, width=32)
    pipeline = diffusers.WanPipeline.from_pretrained(folder, dtype=torch.float32)
    clean = diffusers.pipelines.wan.pipeline_wan.prompt_clean
    ids = [pipeline.tokenizer(clean(text), max_length=512, truncation=True).input_ids for text in TEXTS]
    (OUT / "tokens.json").write_text(json.dumps(list(zip(TEXTS, ids, strict=True)), separators=(",", ":")) + "\n")
    clips = {"wan-unipc": draw(pipeline, 10, 13, prompt=FOX, height=16, width=32)}
    pipeline.scheduler = diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0)
    negative = {"prompt": CAFE, "negative_prompt": "blurry, dark", "guidance_scale": 3}
    return clips | {"wan-euler": draw(pipeline, 20, 5, height=32, width=16, **negative)}


def animatediff_clips() -> dict[str, np.ndarray]:
    sizes = {"block_out_channels": [8, 16, 16], "motion_layers_per_block": 1, "motion_norm_num_groups": 4}
    sizes |= {"motion_num_attention_heads": 2, "motion_max_seq_length": 4}
    random_model(ADAPTER | sizes).half().save_pretrained(OUT / "motion_adapter")
    adapter = diffusers.MotionAdapter.from_pretrained(OUT / "motion_adapter").float()
    base = FIXTURES / "pipelines" / "sd1"
    pipeline = diffusers.AnimateDiffPipeline.from_pretrained(base, motion_adapter=adapter, dtype=torch.float32)
    with tempfile.TemporaryDirectory() as scratch:  # the test puts the weights together itself
        save(pipeline, Path(scratch))
        (OUT / "saved" / "unet").mkdir(parents=True)
        for name in ("model_index.json", "unet/config.json"):
            config = json.loads((Path(scratch) / name).read_text())
            write_json(OUT / "saved" / name, {key: config[key] for key in config if key != "_name_or_path"})
    saved = draw(pipeline.to(torch.float32), 30, 3, prompt=FOX, height=24, width=40)
    pipeline.scheduler = type(pipeline.scheduler).from_config(pipeline.scheduler.config, beta_schedule="linear")
    return {"animatediff-saved": saved, "animatediff": draw(pipeline, 30, 3, prompt=FOX, height=24, width=40)}


def class_clips() -> dict[str, np.ndarray]:
    """As assets/train_video.py lays a model out and conditions it, with a guidance of 2."""
    folder, config = OUT / "classes", TRANSFORMER | {"in_channels": 2, "out_channels": 1, "patch_size": [2, 4, 4]}
    model, scheduler = random_model(config), diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0)
    model.half().save_pretrained(folder / "transformer")
    scheduler.save_pretrained(folder / "scheduler")
    classes, canvas = noise(1, 4, 2, 12), noise(2, 1, 2, 8, 12)
    (folder / "conditioning").mkdir()
    save_file({"classes": classes, "canvas": canvas}, folder / "conditioning" / "model.safetensors")
    with_sizes(folder, frames=4, fps=5)
    model = diffusers.WanTransformer3DModel.from_pretrained(folder / "transformer").float().requires_grad_(False)
    scheduler.set_timesteps(4)
    x = torch.stack([noise(40 + index, 1, 4, 8, 12) for index in range(2)])
    for t in scheduler.timesteps:
        joined = torch.cat([x, canvas.repeat(2, 1, 2, 1, 1)], 1)
        wanted, null = (model(joined, t.expand(2), classes[labels]).sample for labels in ([0, 1], [3, 3]))
        x = scheduler.step(null + 2 * (wanted - null), t, x).prev_sample
    return {"classes": (255 * (x / 2 + 0.5).clamp(0, 1)).round().byte().permute(0, 2, 3, 4, 1).contiguous().numpy()}


def main() -> None:
    torch.set_num_threads(1)
    shutil.rmtree(OUT, ignore_errors=True)
    denoiser_case("wan", TRANSFORMER | {"patch_size": [2, 3, 2], "cross_attn_norm": False, "eps": 0.01}, 4, 9, 8)
    denoiser_case("unet-motion", MOTION_UNET, 3, 5, 6)
    encoder_case()
    np.savez_compressed(OUT / "clips.npz", **wan_clips(), **animatediff_clips(), **class_clips())


if __name__ == "__main__":
    main()
