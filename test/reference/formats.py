"""Writes test/fixtures/formats with the libraries that define each format.

Every tensor holds a ramp, so the tests can state the expected values without a second file.
"""

import gzip
import shutil
import struct
import zipfile
from collections import OrderedDict
from fractions import Fraction
from pathlib import Path
from unittest import mock

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from PIL import Image
from safetensors.torch import save_file

OUT = Path(__file__).parent.parent / "fixtures" / "formats"
TORCH_TYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
}
SIGNED = np.arange(-3, 3).reshape(2, 3)


def ramp(*shape: int) -> np.ndarray:
    return np.arange(np.prod(shape)).astype(np.uint8).reshape(shape)


def write_weights() -> None:
    typed = {name: torch.tensor(SIGNED).to(dtype) for name, dtype in TORCH_TYPES.items()}
    halves = torch.tensor([2**-24, 65504, -0.0, float("inf"), float("nan"), 1 + 2**-10], dtype=torch.float16)
    extra = {"halves": halves, "scalar": torch.tensor(7.0), "empty": torch.zeros(0, 3)}
    save_file(typed | extra, OUT / "types.safetensors", metadata={"note": "é"})

    base = torch.arange(12.0).reshape(3, 4)
    views = OrderedDict(transposed=base.T, window=base[1:, 1:3], expanded=base[0, :2].expand(2, 2))
    nested = {"views": views, "list": [torch.nn.Parameter(torch.tensor(7.0))], "epoch": 3, "rate": 0.5}
    checkpoint = typed | nested | {"norm": torch.nn.LayerNorm(2).state_dict(), "empty": torch.zeros(0, 3)}
    torch.save(checkpoint, OUT / "zip.pt")
    torch.save(checkpoint, OUT / "protocol4.pt", pickle_protocol=4)
    torch.save(checkpoint, OUT / "legacy.pt", _use_new_zipfile_serialization=False)
    torch.save({"weight": base, "other": Fraction(1, 3)}, OUT / "foreign-global.pt")


def write_arrays() -> None:
    np.save(OUT / "fortran-big-endian.npy", np.asfortranarray(ramp(2, 3, 4).astype(">f8")))
    np.save(OUT / "images.npy", ramp(5, 2, 3, 3))
    np.save(OUT / "images-fortran.npy", np.asfortranarray(ramp(5, 2, 3, 3)))
    arrays = {"mu": SIGNED.astype(np.float64), "count": np.int64(7), "note": np.array("text")}
    np.savez(OUT / "stored.npz", ramp(5, 2, 3, 3), **arrays)
    np.savez_compressed(OUT / "deflated.npz", ramp(5, 2, 3, 3), **arrays)
    with mock.patch.object(zipfile, "ZIP64_LIMIT", 16):
        np.savez(OUT / "zip64.npz", ramp(5, 2, 3, 3), **arrays)
    idx = struct.pack(">4I", 0x803, 5, 2, 3) + ramp(5, 2, 3).tobytes()
    (OUT / "images-idx3-ubyte").write_bytes(idx)
    (OUT / "images-idx3-ubyte.gz").write_bytes(gzip.compress(idx, mtime=0))


def write_onnx() -> None:
    types = {
        "F32": TensorProto.FLOAT,
        "F64": TensorProto.DOUBLE,
        "F16": TensorProto.FLOAT16,
        "BF16": TensorProto.BFLOAT16,
        "I64": TensorProto.INT64,
        "I32": TensorProto.INT32,
        "I8": TensorProto.INT8,
        "I4": TensorProto.INT4,
    }
    initializers = [helper.make_tensor(name, kind, [2, 3], SIGNED.flatten().tolist()) for name, kind in types.items()]
    initializers.append(numpy_helper.from_array(SIGNED.astype(np.float32), "raw"))
    constant = numpy_helper.from_array(SIGNED.astype(np.float16))
    nodes = [
        helper.make_node("Constant", [], ["c"], value=constant),
        helper.make_node("LeakyRelu", ["x"], ["y"], name="act", alpha=0.25),
        helper.make_node(
            "Mix",
            ["y", "", "raw"],
            ["z"],
            domain="test",
            axis=-1,
            ends=[-2, 2**63 - 1],
            scales=[0.5, 2.0],
            mode="é",
            names=["a", "b"],
        ),
    ]
    inputs = [
        helper.make_tensor_value_info("x", TensorProto.FLOAT, ["batch", 3, None]),
        helper.make_tensor_value_info("raw", TensorProto.FLOAT, [2, 3]),
    ]
    outputs = [helper.make_tensor_value_info("z", TensorProto.FLOAT16, [])]
    graph = helper.make_graph(nodes, "sample", inputs, outputs, initializers)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21), helper.make_opsetid("test", 1)])
    helper.set_model_props(model, {"author": "é"})
    onnx.checker.check_model(model)
    onnx.save(model, OUT / "inline.onnx")
    onnx.save(model, OUT / "external.onnx", save_as_external_data=True, location="external.data", size_threshold=0)


def write_images() -> None:
    folder = OUT / "images"
    (folder / "nested").mkdir(parents=True)
    rgb = Image.fromarray(ramp(2, 3, 3))
    grey = Image.fromarray(ramp(2, 3))
    rgb.save(folder / "a-rgb.PNG")
    Image.fromarray(np.dstack([ramp(2, 3, 3), ramp(2, 3) * 40])).save(folder / "b-alpha.png")
    rgb.quantize(6).save(folder / "c-palette.png")
    rgb.save(folder / "d-lossless.webp", lossless=True)
    grey.save(folder / "e-grey.png")
    grey.convert("LA").save(folder / "f-grey-alpha.png")
    Image.fromarray(ramp(2, 3).astype(np.uint16) * 257).save(folder / "g-grey16.png")
    exif = Image.Exif()
    exif[0x0112] = 6  # Orientation: turn clockwise to display.
    grey.save(folder / "nested" / "turned.png", exif=exif)
    (folder / "notes.txt").write_text("not an image\n")


if __name__ == "__main__":
    shutil.rmtree(OUT, ignore_errors=True)
    OUT.mkdir(parents=True)
    write_weights()
    write_arrays()
    write_onnx()
    write_images()
