"""Writes the GGUF and FP8 files that the benchmarks here read.

write-gguf.py klein FOLDER: FLUX.2-klein-4B's transformer and text encoder in Q4_0, at full size, with random weights.
write-gguf.py klein-short FOLDER: the same with a fifth of the transformer's blocks, and a thin text encoder.
write-gguf.py copies WEIGHTS.safetensors FOLDER: a network in each kind that the gguf package can round to, and in FP8.
"""

import math
import sys
from collections.abc import Iterable
from pathlib import Path

import gguf
import numpy as np

Shapes = dict[str, tuple[int, ...]]
Entry = tuple[str, np.ndarray, gguf.GGMLQuantizationType | None]

Q4_0 = gguf.GGMLQuantizationType.Q4_0
BLOCK = 32
WIDTH = 3072


def transformer_shapes(doubles: int) -> Shapes:
    rows = {
        "img_in": (WIDTH, 128),
        "txt_in": (WIDTH, 7680),
        "time_in.in_layer": (WIDTH, 256),
        "time_in.out_layer": (WIDTH, WIDTH),
        "double_stream_modulation_img.lin": (6 * WIDTH, WIDTH),
        "double_stream_modulation_txt.lin": (6 * WIDTH, WIDTH),
        "single_stream_modulation.lin": (3 * WIDTH, WIDTH),
        "final_layer.adaLN_modulation.1": (2 * WIDTH, WIDTH),
        "final_layer.linear": (128, WIDTH),
    }
    attentions = [f"single_blocks.{block}" for block in range(4 * doubles)]
    for block in attentions:
        rows |= {f"{block}.linear1": (9 * WIDTH, WIDTH), f"{block}.linear2": (WIDTH, 4 * WIDTH)}
    for stream in [f"double_blocks.{block}.{kind}" for block in range(doubles) for kind in ("img", "txt")]:
        rows |= {f"{stream}_attn.qkv": (3 * WIDTH, WIDTH), f"{stream}_attn.proj": (WIDTH, WIDTH)}
        rows |= {f"{stream}_mlp.0": (6 * WIDTH, WIDTH), f"{stream}_mlp.2": (WIDTH, 3 * WIDTH)}
        attentions.append(f"{stream}_attn")
    gains = {f"{name}.norm.{kind}_norm.scale": (128,) for name in attentions for kind in ("query", "key")}
    return {f"{name}.weight": shape for name, shape in rows.items()} | gains


def encoder_shapes(hidden: int) -> Shapes:
    """Qwen3-4B, under llama.cpp's names."""
    width = 2560
    block = {
        "attn_norm": (width,),
        "attn_q": (4096, width),
        "attn_k": (1024, width),
        "attn_v": (1024, width),
        "attn_q_norm": (128,),
        "attn_k_norm": (128,),
        "attn_output": (width, 4096),
        "ffn_norm": (width,),
        "ffn_gate": (hidden, width),
        "ffn_up": (hidden, width),
        "ffn_down": (width, hidden),
    }
    blocks = {f"blk.{number}.{name}.weight": shape for number in range(36) for name, shape in block.items()}
    return {"token_embd.weight": (151936, width), "output_norm.weight": (width,), **blocks}


def random_entries(shapes: Shapes) -> Iterable[Entry]:
    """Each matrix is a run of blocks from one pool, which is rounded only once."""
    random = np.random.default_rng(0)
    pool = gguf.quantize(random.standard_normal((2**18 + 1, BLOCK), np.float32) / math.sqrt(WIDTH), Q4_0)
    for name, shape in shapes.items():
        if len(shape) == 1:
            yield name, np.ones(shape, np.float32), None
        else:
            blocks = np.resize(np.roll(pool, random.integers(len(pool)), 0), (math.prod(shape) // BLOCK, pool.shape[1]))
            yield name, blocks.reshape(shape[0], -1), Q4_0


def write(path: Path, architecture: str, entries: Iterable[Entry]) -> None:
    writer = gguf.GGUFWriter(path, architecture)
    for name, data, kind in entries:
        writer.add_tensor(name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_copies(weights: Path, folder: Path) -> None:
    import torch
    from safetensors.torch import load_file, save_file

    tensors = {name: tensor.float() for name, tensor in load_file(weights).items()}
    rounded = [name for name, tensor in tensors.items() if tensor.ndim == 2 and tensor.shape[1] % BLOCK == 0]
    plain = {name: tensor for name, tensor in tensors.items() if name not in rounded}
    for name in ("Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"):
        kind = gguf.GGMLQuantizationType[name]
        entries = [(key, gguf.quantize(tensors[key].numpy(), kind), kind) for key in rounded]
        write(folder / f"{name}.gguf", "dit", entries + [(key, tensor.numpy(), None) for key, tensor in plain.items()])
    for name in rounded:
        scale = tensors[name].abs().max() / 448
        plain |= {name: (tensors[name] / scale).to(torch.float8_e4m3fn), f"{name}_scale": scale}
    save_file(plain, folder / "FP8.safetensors")


if __name__ == "__main__":
    output = Path(sys.argv[-1])
    output.mkdir(parents=True, exist_ok=True)
    if sys.argv[1] in ("klein", "klein-short"):
        doubles, hidden = (5, 9728) if sys.argv[1] == "klein" else (1, 256)
        write(output / "klein-Q4_0.gguf", "flux", random_entries(transformer_shapes(doubles)))
        write(output / "qwen3-Q4_0.gguf", "qwen3", random_entries(encoder_shapes(hidden)))
    else:
        write_copies(Path(sys.argv[2]), output)
