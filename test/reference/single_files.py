"""Writes test/fixtures/pipelines/original-names.json: the authors' name for each module of the tiny pipelines.

It spells out every name that such a checkpoint could have, gives each a tensor that says where its rows came from, and
reads off what diffusers' own converters make of them. The tests build their single files from the result.
"""

import functools
import itertools
import json
import re
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import torch
from diffusers.loaders import single_file_utils as converters
from safetensors import safe_open

FOLDER = Path(__file__).parent.parent / "fixtures" / "pipelines"
# FLUX.1's converter cuts a single block's first layer at the published sizes.
ROWS = 7 * 3072
Tensors = dict[str, torch.Tensor]

RESNET = "{in_layers.0,in_layers.2,emb_layers.1,out_layers.0,out_layers.3,skip_connection}"
BLOCK = "{norm1,norm2,norm3,ff.net.0.proj,ff.net.2,attn{1,2}.{to_q,to_k,to_v,to_out.0}}"
TRANSFORMER = f"{{norm,proj_in,proj_out,transformer_blocks.{{0,1,2}}.{BLOCK}}}"
VAE_RESNET = "{norm1,conv1,norm2,conv2,nin_shortcut}"
VAE = (
    f"{{quant_conv,post_quant_conv,{{encoder,decoder}}.{{conv_in,conv_out,norm_out,mid.block_{{1,2}}.{VAE_RESNET},"
    f"mid.attn_1.{{norm,q,k,v,proj_out}}}},encoder.down.{{0,1,2,3}}.{{block.0.{VAE_RESNET},downsample.conv}},"
    f"decoder.up.{{0,1,2,3}}.{{block.{{0,1}}.{VAE_RESNET},upsample.conv}}}}"
)
OPEN_CLIP = "{token_embedding,ln_final,transformer.resblocks.{0,1,2}.{ln_1,ln_2,attn.out_proj,mlp.c_fc,mlp.c_proj}}"
STREAM = "{img,txt}_{attn.{qkv,proj,norm.{query,key}_norm},mlp.{0,2}%s}"
FLUX = "{img_in,txt_in,final_layer.{linear,adaLN_modulation.1},{time,guidance%s}_in.{in,out}_layer%s,%s,%s}"
SINGLE = "single_blocks.{0,1,2}.{linear1,linear2,norm.{query,key}_norm%s}"
Z_BLOCK = "{noise_refiner,context_refiner,layers}.{0,1,2}.attention.{qkv,out,q_norm,k_norm}"


@functools.cache
def expand(pattern: str) -> list[str]:
    """As a shell expands braces."""
    found = re.search(r"\{([^{}]*)\}", pattern)
    if not found:
        return [pattern]
    options = (pattern[: found.start()] + option + pattern[found.end() :] for option in found[1].split(","))
    return list(dict.fromkeys(itertools.chain.from_iterable(map(expand, options))))


def parameters(*patterns: str, kinds: str = "{weight,bias}") -> list[str]:
    return [name for pattern in patterns for name in expand(f"{pattern}.{kinds}")]


def unet_names(config: dict) -> list[str]:
    per_level = config["layers_per_block"] + 1
    levels = len(config["block_out_channels"])
    modules = ["{input_blocks.0.0,time_embed.{0,2},label_emb.0.{0,2},out.{0,2}}", f"middle_block.{{0,2}}.{RESNET}"]
    modules.append(f"middle_block.1.{TRANSFORMER}")
    for place in range(1, levels * per_level):
        own = ["0.op"] if place % per_level == 0 else [f"0.{RESNET}", f"1.{TRANSFORMER}"]
        modules += [f"input_blocks.{place}.{name}" for name in own]
    for place in range(levels * per_level):
        attends = "Attn" in config["up_block_types"][place // per_level]
        own = [f"0.{RESNET}", *([f"1.{TRANSFORMER}"] if attends else [])]
        own += [f"{len(own)}.conv"] if (place + 1) % per_level == 0 else []
        modules += [f"output_blocks.{place}.{name}" for name in own]
    return [f"model.diffusion_model.{name}" for name in parameters(*modules)]


def trace(names: list[str], convert: Callable[[Tensors], Tensors], folder: Path, rows: int = 6) -> dict[str, list[str]]:
    """Each original name with the tensors that hold its rows, in order. A `~` marks one whose halves change places."""
    marked = {name: (at * rows + torch.arange(rows)).double()[:, None] for at, name in enumerate(names)}
    with safe_open(next(folder.glob("*.safetensors")), "pt") as file:
        own = {name.removeprefix("text_model."): name for name in file.keys()}  # noqa: SIM118
    result: dict[str, list[str]] = {}
    converted = [(name.removeprefix("text_model."), tensor) for name, tensor in convert(marked).items()]
    for name, tensor in sorted((pair for pair in converted if pair[0] in own), key=lambda pair: pair[1].min()):
        is_swapped = tensor.flatten()[0] != tensor.min()
        result.setdefault(names[int(tensor.min()) // rows], []).append("~" * bool(is_swapped) + own[name])
    return result


def by_module(names: dict[str, list[str]]) -> dict[str, str]:
    """A bias goes where its weight does, so only the weights are listed."""
    return {name: " ".join(parts) for name, parts in names.items() if not name.endswith("bias")}


def config_of(folder: Path) -> dict:
    return json.loads((folder / "config.json").read_text())


def unet(folder: Path) -> dict[str, list[str]]:
    config = config_of(folder)
    return trace(unet_names(config), lambda tensors: converters.convert_ldm_unet_checkpoint(tensors, config), folder)


def vae(folder: Path) -> dict[str, list[str]]:
    names = [f"first_stage_model.{name}" for name in parameters(VAE)]
    return trace(names, lambda tensors: converters.convert_ldm_vae_checkpoint(tensors, config_of(folder)), folder)


def open_clip(folder: Path, prefix: str) -> dict[str, list[str]]:
    names = [*parameters(OPEN_CLIP), "positional_embedding", "text_projection"]
    names += expand("transformer.resblocks.{0,1,2}.attn.in_proj_{weight,bias}")

    def convert(tensors: Tensors) -> Tensors:
        # The converter takes the width from this one's rows.
        tensors[f"{prefix}text_projection"] = tensors[f"{prefix}text_projection"][:2]
        return converters.convert_open_clip_checkpoint(SimpleNamespace(), tensors, prefix)

    return trace([prefix + name for name in names], convert, folder)


def transformer(folder: Path, pattern: str, convert: Callable, kinds: str) -> dict[str, list[str]]:
    names = [re.sub(r"(query|key)_norm\.weight", r"\1_norm.scale", name) for name in parameters(pattern, kinds=kinds)]
    return trace([name for name in names if not name.endswith("_norm.bias")], convert, folder, ROWS)


def main() -> None:
    double = "double_blocks.{0,1,2}." + STREAM
    flux = FLUX % (",vector", "", double % ",mod.lin", SINGLE % ",modulation.lin")
    shared = ",{double_stream_modulation_{img,txt},single_stream_modulation}.lin"
    klein = FLUX % ("", shared, double % "", SINGLE % "")
    z_image = f"{{x_embedder,final_layer.{{linear,adaLN_modulation.1}},{Z_BLOCK}}}"
    names = {
        "sd2/unet": unet(FOLDER / "sd2/unet"),
        "sd2/vae": vae(FOLDER / "sd2/vae"),
        "sd2/text_encoder": open_clip(FOLDER / "sd2/text_encoder", "cond_stage_model.model."),
        "sdxl/unet": unet(FOLDER / "sdxl/unet"),
        "sdxl/text_encoder_2": open_clip(FOLDER / "sdxl/text_encoder_2", "conditioner.embedders.1.model."),
    }
    for name, pattern, convert, kinds in [
        ("flux", flux, converters.convert_flux_transformer_checkpoint_to_diffusers, "{weight,bias}"),
        ("klein", klein, converters.convert_flux2_transformer_checkpoint_to_diffusers, "weight"),
        ("z-image", z_image, converters.convert_z_image_transformer_checkpoint_to_diffusers, "weight"),
    ]:
        names[f"{name}/transformer"] = transformer(FOLDER / name / "transformer", pattern, convert, kinds)
    text = json.dumps({folder: by_module(own) for folder, own in names.items()}, indent=2)
    (FOLDER / "original-names.json").write_text(f"{text}\n")


if __name__ == "__main__":
    main()
