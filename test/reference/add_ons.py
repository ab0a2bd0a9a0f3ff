"""Writes test/fixtures/add-ons: LoRAs and embeddings for the tiny pipelines, and what diffusers draws with them."""

import re
import shutil
from collections.abc import Callable, Iterator

import diffusers
import torch
from flux_line import Z_IMAGE_TIME
from random_models import FIXTURES, Config, seeded_weight, write_json
from safetensors.torch import save_file

OUT = FIXTURES / "add-ons"
Tensors = dict[str, torch.Tensor]


def load(model: str) -> diffusers.DiffusionPipeline:
    pipeline = diffusers.DiffusionPipeline.from_pretrained(FIXTURES / "pipelines" / model, dtype=torch.float32)
    if model == "z-image":  # the fixture leaves out this large weight
        pipeline.transformer.t_embedder.mlp[0].weight = torch.nn.Parameter(seeded_weight(Z_IMAGE_TIME, (1024, 256)))
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def factors(name: str, shape: tuple[int, ...], rank: int) -> tuple[torch.Tensor, torch.Tensor]:
    down = seeded_weight(f"{name} down {rank}", (rank, *shape[1:]))
    up = seeded_weight(f"{name} up {rank}", (shape[0], rank, *[1] * len(shape[2:])))
    return down.half(), (0.5 * up).half()


def layers(network: torch.nn.Module, pattern: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    for name, module in network.named_modules():
        if isinstance(module, torch.nn.Linear | torch.nn.Conv2d) and re.search(pattern, name):
            yield name, tuple(module.weight.shape)


def kohya(prefix: str, shapes: Iterator[tuple[str, tuple[int, ...]]], alpha: float) -> Tensors:
    tensors = {}
    for name, shape in shapes:
        key = prefix + name.replace(".", "_")
        tensors[f"{key}.lora_down.weight"], tensors[f"{key}.lora_up.weight"] = factors(key, shape, 2)
        tensors[f"{key}.alpha"] = torch.tensor(alpha).half()
    return tensors


def clip_layers(encoder: torch.nn.Module) -> Iterator[tuple[str, tuple[int, ...]]]:
    for name, shape in layers(encoder, r"layers\.[01]\.(self_attn|mlp)"):
        yield "text_model." + name.removeprefix("text_model."), shape


def write_stable_diffusion() -> None:
    pipeline = load("sd1")
    unet = layers(pipeline.unet, r"^(down_blocks\.0|up_blocks\.0\.upsamplers|up_blocks\.1\.resnets\.0)")
    tensors = kohya("lora_unet_", unet, 1.5) | kohya("lora_te_", clip_layers(pipeline.text_encoder), 3)
    save_file(tensors, OUT / "kohya.safetensors")

    old, peft = {}, {}
    for name, shape in layers(pipeline.unet, r"^up_blocks\.2\.attentions\.1.*attn[12]\.to_"):
        key = re.sub(r"\.(to_[a-z]+)(\.0)?$", r".processor.\1_lora", name)
        old[f"{key}.down.weight"], old[f"{key}.up.weight"] = factors(key, shape, 3)
        peft[f"{name}.lora_A.weight"], peft[f"{name}.lora_B.weight"] = factors(name, shape, 4)
    torch.save(old, OUT / "old.bin")
    settings = {"r": 4, "lora_alpha": 3, "alpha_pattern": {"attn2.to_v": 1}, "use_rslora": True}
    settings["target_modules"] = sorted({key.split(".lora_")[0] for key in peft})
    pipeline.save_lora_weights(OUT / "peft", unet_lora_layers=peft, unet_lora_adapter_metadata=settings)

    torch.save({"<toy>": 3 * seeded_weight("toy", (1, 16))[0]}, OUT / "learned_embeds.bin")
    vectors = torch.nn.Parameter(3 * seeded_weight("sketchy", (3, 16)))
    webui = {"string_to_token": {"*": torch.tensor(265)}, "string_to_param": {"*": vectors}, "name": "sketchy"}
    torch.save(webui, OUT / "Sketchy.pt")


def with_loras(*loras: tuple[str, float]) -> tuple[Config, Callable[[diffusers.DiffusionPipeline], None]]:
    def apply(pipeline: diffusers.DiffusionPipeline) -> None:
        for index, (name, _) in enumerate(loras):
            if name == "old.bin":  # today's diffusers passes over keys that name no network
                pipeline.load_lora_weights({f"unet.{k}": v for k, v in torch.load(OUT / name).items()}, f"lora{index}")
            else:
                pipeline.load_lora_weights(str(OUT / name), f"lora{index}")
        pipeline.set_adapters([f"lora{index}" for index in range(len(loras))], [scale for _, scale in loras])

    return {"lora": [f"{name}:{scale}" for name, scale in loras]}, apply


def with_words(pipeline: diffusers.DiffusionPipeline) -> None:
    pipeline.load_textual_inversion([str(OUT / "learned_embeds.bin"), str(OUT / "Sketchy.pt")])


def draw(name: str, model: str, options: Config, apply: Callable[[diffusers.DiffusionPipeline], None]) -> Config:
    options = {"prompt": "a red fox", "steps": 3, "cfgScale": 3, "seed": 5, "width": 48, "height": 32} | options
    pipeline = load(model)
    apply(pipeline)
    given = {key: options[key] for key in ("prompt", "width", "height")}
    given |= {"num_inference_steps": options["steps"], "guidance_scale": options["cfgScale"]}
    pipeline(**given, generator=torch.Generator().manual_seed(options["seed"])).images[0].save(OUT / f"{name}.png")
    return {"name": name, "model": model, "options": options}


def main() -> None:
    torch.set_num_threads(1)
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir()
    write_stable_diffusion()
    words = {"prompt": "a <toy>, sketchy in the snow", "embedding": ["learned_embeds.bin", "Sketchy.pt"]}
    cases = [
        draw("kohya", "sd1", *with_loras(("kohya.safetensors", 1))),
        draw("peft", "sd1", *with_loras(("peft", 0.7))),
        draw("stacked", "sd1", *with_loras(("old.bin", -0.5), ("kohya.safetensors", 0.6), ("peft", 1))),
        draw("words", "sd1", words, with_words),
    ]
    write_json(OUT / "cases.json", cases)


if __name__ == "__main__":
    main()
