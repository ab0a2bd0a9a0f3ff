"""Writes test/fixtures/add-ons: LoRAs and embeddings for the tiny pipelines, and what diffusers draws with them."""

import re
import shutil
from collections.abc import Callable, Iterator

import diffusers
import torch
from flux_line import Z_IMAGE_TIME
from random_models import FIXTURES, Config, seeded_weight, write_json
from safetensors.torch import load_file, save_file

OUT = FIXTURES / "add-ons"
Tensors = dict[str, torch.Tensor]
Runs = list[tuple[str, float]]
Apply = Callable[[diffusers.DiffusionPipeline], None]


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


def write_sdxl() -> None:
    """kohya's SDXL LoRAs have the original's names, which diffusers translates by itself."""
    pipeline = load("sdxl")
    originals = {
        "input_blocks.1.0.in_layers.2": "down_blocks.0.resnets.0.conv1",
        "input_blocks.2.0.op": "down_blocks.0.downsamplers.0.conv",
        "input_blocks.3.0.emb_layers.1": "down_blocks.1.resnets.0.time_emb_proj",
        "input_blocks.3.0.skip_connection": "down_blocks.1.resnets.0.conv_shortcut",
        "input_blocks.3.1.proj_in": "down_blocks.1.attentions.0.proj_in",
        "middle_block.1.transformer_blocks.0.attn2.to_k": "mid_block.attentions.0.transformer_blocks.0.attn2.to_k",
        "middle_block.2.out_layers.3": "mid_block.resnets.1.conv2",
        "output_blocks.1.1.transformer_blocks.0.ff.net.2": "up_blocks.0.attentions.1.transformer_blocks.0.ff.net.2",
        "output_blocks.1.2.conv": "up_blocks.0.upsamplers.0.conv",
    }
    shapes = dict(layers(pipeline.unet, ""))
    tensors = kohya("lora_unet_", ((old, shapes[new]) for old, new in originals.items()), 2)
    tensors |= kohya("lora_te1_", clip_layers(pipeline.text_encoder), 1)
    save_file(tensors | kohya("lora_te2_", clip_layers(pipeline.text_encoder_2), 3), OUT / "sdxl.safetensors")
    widths = {"clip_l": pipeline.text_encoder.config.hidden_size, "clip_g": pipeline.text_encoder_2.config.hidden_size}
    save_file({key: 3 * seeded_weight(key, (2, width)) for key, width in widths.items()}, OUT / "inky.safetensors")


def with_sdxl_word(pipeline: diffusers.DiffusionPipeline) -> None:
    vectors = load_file(OUT / "inky.safetensors")
    pipeline.load_textual_inversion(vectors["clip_l"], "inky", pipeline.tokenizer, pipeline.text_encoder)
    pipeline.load_textual_inversion(vectors["clip_g"], "inky", pipeline.tokenizer_2, pipeline.text_encoder_2)


def with_fused_lora(model: str, fused: dict[str, list[str]]) -> tuple[Config, Apply]:
    """diffusers' translation for FLUX takes only the published sizes, so it gets the same factors split by hand."""
    shapes, original, split = dict(layers(load(model).transformer, "")), {}, {}
    for name, parts in fused.items():
        rows = [shapes[part][0] for part in parts]
        down, up = factors(name, (sum(rows), shapes[parts[0]][1]), 2)
        ending = ("lora_down", "lora_up") if name.startswith("lora_") else ("lora_A", "lora_B")
        original |= {f"{name}.{ending[0]}.weight": down, f"{name}.{ending[1]}.weight": up}
        for part, own in zip(parts, up.split(rows), strict=True):
            split |= {f"transformer.{part}.lora_A.weight": down, f"transformer.{part}.lora_B.weight": own}
    save_file(original, OUT / f"{model}.safetensors")
    return {"lora": [f"{model}.safetensors"], "cfgScale": 1}, lambda pipeline: pipeline.load_lora_weights(split)


def weighted_states(pipeline: diffusers.DiffusionPipeline, parts: list[Runs]) -> tuple[torch.Tensor, torch.Tensor]:
    """The context and the pooled output as the web UI makes them, from text that is parsed already."""
    is_xl, contexts = hasattr(pipeline, "tokenizer_2"), []
    for suffix in ("", "_2")[: 1 + is_xl]:
        tokenizer, encoder = getattr(pipeline, f"tokenizer{suffix}"), getattr(pipeline, f"text_encoder{suffix}")
        states, outputs = [], []
        for runs in parts:
            tokens = [(i, weight) for text, weight in runs for i in tokenizer(text, add_special_tokens=False).input_ids]
            for start in range(0, len(tokens), 75):
                row = [(tokenizer.bos_token_id, 1), *tokens[start : start + 75], (tokenizer.eos_token_id, 1)]
                ids, weights = zip(*row, *[(tokenizer.pad_token_id, 1)] * (77 - len(row)), strict=True)
                outputs.append(encoder(torch.tensor([ids]), output_hidden_states=True))
                plain = outputs[-1].hidden_states[-2] if is_xl else outputs[-1][0]
                scaled = plain * torch.tensor(weights)[None, :, None]
                states.append(scaled if is_xl else scaled * plain.mean() / scaled.mean())
        contexts.append(torch.cat(states, 1))
    return torch.cat(contexts, 2), outputs[0][0]


def with_weights() -> tuple[Config, Apply]:
    """The prompt and the negative one differ in length, so each gets a call of the UNet to itself."""
    filler = "a photo of the snow, " * 14
    options = {
        "prompt": f"a ((red) fox:1.4), [{filler}] at (night",
        "negativePrompt": "(dark:0.5) BREAK \\(a\\) BREAK b",
    }
    wanted = [[("a ", 1), ("red", 1.1 * 1.4), (" fox", 1.4), (", ", 1), (filler, 1 / 1.1), (" at ", 1), ("night", 1.1)]]
    unwanted = [[("dark", 0.5)], [("(a)", 1)], [("b", 1)]]

    def apply(pipeline: diffusers.DiffusionPipeline) -> None:
        forward, states = pipeline.unet.forward, [weighted_states(pipeline, parts) for parts in (unwanted, wanted)]

        def apart(x: torch.Tensor, t: torch.Tensor, added_cond_kwargs: Config | None, **_: object) -> tuple:
            sizes = {"time_ids": added_cond_kwargs["time_ids"][:1]} if added_cond_kwargs else {}
            rows = [forward(x[:1], t, c, added_cond_kwargs=sizes | {"text_embeds": p}).sample for c, p in states]
            return (torch.cat(rows),)

        pipeline.unet.forward = apart

    return options | {"weightedPrompts": True}, apply


def with_loras(*loras: tuple[str, float]) -> tuple[Config, Apply]:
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


def draw(name: str, model: str, options: Config, apply: Apply) -> Config:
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
    write_sdxl()
    double, single = "transformer_blocks.0.", "single_transformer_blocks.1."
    flux = {
        "lora_unet_double_blocks_0_img_attn_qkv": [f"{double}attn.to_{x}" for x in "qkv"],
        "lora_unet_double_blocks_0_txt_mod_lin": [f"{double}norm1_context.linear"],
        "lora_unet_single_blocks_1_linear1": [*(f"{single}attn.to_{x}" for x in "qkv"), f"{single}proj_mlp"],
        "lora_unet_single_blocks_1_linear2": [f"{single}proj_out"],
    }
    klein = {
        "diffusion_model.double_blocks.0.txt_attn.qkv": [f"{double}attn.add_{x}_proj" for x in "qkv"],
        "diffusion_model.single_blocks.1.linear1": [f"{single}attn.to_qkv_mlp_proj"],
    }
    words = {"prompt": "a <toy>, sketchy in the snow", "embedding": ["learned_embeds.bin", "Sketchy.pt"]}
    cases = [
        draw("kohya", "sd1", *with_loras(("kohya.safetensors", 1))),
        draw("peft", "sd1", *with_loras(("peft", 0.7))),
        draw("stacked", "sd1", *with_loras(("old.bin", -0.5), ("kohya.safetensors", 0.6), ("peft", 1))),
        draw("words", "sd1", words, with_words),
        draw("sdxl", "sdxl", *with_loras(("sdxl.safetensors", 0.9))),
        draw("sdxl-word", "sdxl", {"prompt": "an inky fox", "embedding": ["inky.safetensors"]}, with_sdxl_word),
        draw("flux", "flux", *with_fused_lora("flux", flux)),
        draw("klein", "klein", *with_fused_lora("klein", klein)),
        draw("weighted", "sd1", *with_weights()),
        draw("sdxl-weighted", "sdxl", *with_weights()),
    ]
    write_json(OUT / "cases.json", cases)


if __name__ == "__main__":
    main()
