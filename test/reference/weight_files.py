"""GGUF and FP8 files and a trainer's checkpoint, with what the gguf package and PyTorch decode them to."""

import argparse
import collections
from pathlib import Path

import gguf
import numpy as np
import torch
from safetensors.torch import save_file

FOLDER = Path(__file__).parent.parent / "fixtures" / "formats"
# Where each kind of block keeps its float16 numbers. All other bytes may be anything.
HALVES = {
    "Q4_0": [0],
    "Q4_1": [0, 2],
    "Q5_0": [0],
    "Q5_1": [0, 2],
    "Q8_0": [0],
    "Q2_K": [80, 82],
    "Q3_K": [108],
    "Q4_K": [0, 2],
    "Q5_K": [0, 2],
    "Q6_K": [208],
}


def write_gguf(random: np.random.Generator) -> dict[str, torch.Tensor]:
    writer = gguf.GGUFWriter(FOLDER / "blocks.gguf", "flux")
    writer.add_custom_alignment(64)
    writer.add_array("tokenizer.ggml.tokens", ["a", "bé", "c"])
    writer.add_float64("some.number", 0.5)
    writer.add_array("comfy.gguf.orig_shape.Q5_K", [4, 8, 4, 4])
    expected = {}
    for name, halves in HALVES.items():
        kind = gguf.GGMLQuantizationType[name]
        weights, size = gguf.GGML_QUANT_SIZES[kind]
        blocks = random.integers(0, 256, (512 // weights, size), dtype=np.uint8)
        for at in halves:
            blocks[:, at : at + 2] = random.normal(0, 0.01, (len(blocks), 1)).astype(np.float16).view(np.uint8)
        rows = blocks.reshape(2, -1)
        writer.add_tensor(name, rows, raw_dtype=kind)
        expected[name] = torch.from_numpy(gguf.dequantize(rows, kind))
    expected["Q5_K"] = expected["Q5_K"].reshape(4, 8, 4, 4)
    plain = torch.from_numpy(random.normal(size=(3, 5)).astype(np.float32))
    writer.add_tensor("F32", plain.numpy())
    writer.add_tensor("F16", plain.half().numpy())
    writer.add_tensor("BF16", plain.bfloat16().view(torch.uint8).numpy(), raw_dtype=gguf.GGMLQuantizationType.BF16)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return {**expected, "F32": plain, "F16": plain.half().float(), "BF16": plain.bfloat16().float()}


def write_fp8() -> dict[str, torch.Tensor]:
    codes = torch.arange(256, dtype=torch.uint8)
    stored = {"e4m3": codes.view(torch.float8_e4m3fn), "e5m2": codes.clone().view(torch.float8_e5m2)}
    expected = {name: tensor.float() for name, tensor in stored.items()}
    for name, suffix, shape in [
        ("whole", "scale_weight", ()),
        ("rows", "weight_scale", (4, 1)),
        ("tiles", "weight_scale_inv", (2, 3)),
    ]:
        weight, scale = (100 * torch.randn(4, 6)).to(torch.float8_e4m3fn), torch.rand(shape)
        stored |= {f"{name}.weight": weight, f"{name}.{suffix}": scale, f"{name}.input_scale": torch.ones(())}
        spread = scale.repeat_interleave(4 // shape[0], 0).repeat_interleave(6 // shape[1], 1) if shape else scale
        expected[f"{name}.weight"] = weight.float() * spread
    save_file({**stored, "scaled_fp8": torch.zeros(0, dtype=torch.float8_e4m3fn)}, FOLDER / "fp8.safetensors")
    return expected


def write_checkpoint() -> None:
    state = {
        "global_step": np.int64(7),
        "state_dict": collections.OrderedDict({"layer.weight": torch.arange(6.0).reshape(2, 3)}),
        "callbacks": {argparse.ArgumentParser: {"best_model_score": torch.tensor(0.5)}},
        "hyper_parameters": argparse.Namespace(rate=1e-4, sizes=collections.deque([1, 2])),
        "counts": collections.defaultdict(int, a=1),
    }
    torch.save(state, FOLDER / "trainer.ckpt")


if __name__ == "__main__":
    torch.manual_seed(0)
    save_file({**write_gguf(np.random.default_rng(0)), **write_fp8()}, FOLDER / "decoded.safetensors")
    write_checkpoint()
