"""Writes a workload's reference, or converts its model for one peer as that peer's documentation advises.

Usage: python prepare.py WORKLOAD MODEL FOLDER reference|PEER
"""

import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from pictures import Painter, parts_of, write_schedule
from safetensors.numpy import load_file, save_file
from workloads import IMAGES, INPUTS, UNETS, Arrays, Workload, onnx_network, torch_network

TRAINED = ("faces64", "fashion-dit")
CALIBRATED_TIMESTEPS = (999, 500, 49)
REFERENCE_KEYS = {"latents": "images", "ids": "context"}


def noise(count: int, *shape: int) -> np.ndarray:
    import torch

    return np.stack([torch.randn(shape, generator=torch.Generator().manual_seed(seed)) for seed in range(count)])


def float_onnx(workload: Workload) -> Path:
    return converted(workload, "onnxruntime-fp32") / "model.onnx"


def write_reference(workload: Workload) -> None:
    if (workload.folder / "reference.safetensors").exists():
        return
    workload.folder.mkdir(parents=True, exist_ok=True)
    if workload.picture_steps:
        stored = load_file(workload.model / "reference.safetensors")
        arrays = {name: stored[name] for name in ("ids", "pooled", "size") if name in stored}
        arrays |= {"sample": noise(1, *stored["sample"].shape[1:])} | write_schedule(workload)
        # SDXL's networks do not fit in memory together as float32.
        arrays["output"] = Painter(workload, "pytorch-fp32", 2, one_at_a_time=True).draw(arrays)
    elif workload.name == "klein":
        import klein

        arrays = klein.reference(workload.model)
    elif workload.name == "faces64":
        arrays = {"sample": noise(1, 3, 64, 64), "timesteps": np.array([200.0])}
        arrays["output"] = onnx_network(float_onnx(workload), 0)(workload.feeds(arrays))
    elif workload.name == "fashion-dit":
        arrays = {"sample": noise(IMAGES, 1, 28, 28), "timesteps": np.zeros(IMAGES), "labels": np.arange(IMAGES) % 10}
        arrays["output"] = workload.sampler()(torch_network(workload.module()), arrays).clip(-1, 1)
    else:
        stored = load_file(workload.model / "reference.safetensors")
        arrays = {name: stored[name] for name in INPUTS[workload.name]}
        arrays["output"] = stored[REFERENCE_KEYS.get(INPUTS[workload.name][0], "output")]
        if workload.name == "sdxl-text":
            arrays["output"] = np.concatenate([stored["context"].ravel(), stored["pooled"].ravel()])
    arrays = {name: np.ascontiguousarray(values, np.float32) for name, values in arrays.items()}
    save_file(arrays, workload.folder / "reference.safetensors")


def example(workload: Workload) -> Arrays:
    feeds = workload.feeds(load_file(workload.folder / "reference.safetensors"))
    return {name: values[:4] for name, values in feeds.items()}


def calibration_inputs(workload: Workload) -> list[Arrays]:
    """Real trajectories for a trained model. Random weights have no better input than the timed one."""
    if workload.name in UNETS:
        # The whole pictures call it at every time.
        return [example(workload) | {"timesteps": np.array([timestep])} for timestep in CALIBRATED_TIMESTEPS]
    if workload.name not in TRAINED:
        return [example(workload)]
    network, inputs = onnx_network(float_onnx(workload), 0), []

    def record(feeds: Arrays) -> np.ndarray:
        inputs.append(feeds)
        return network(feeds)

    sample, start = workload.sampler(), example(workload)
    for seed in range(4):
        sample(record, start | {"sample": np.random.default_rng(seed).standard_normal(start["sample"].shape, "f")})
    return inputs


def unpack_weights(model: onnx.ModelProto) -> onnx.ModelProto:
    """faces64 stores its weights as bytes. Plain floats are what the peers run fastest and quantize from."""
    from onnx.reference import ReferenceEvaluator

    stored = {tensor.name: tensor for tensor in model.graph.initializer}
    for node in [node for node in model.graph.node if node.op_type == "DequantizeLinear"]:
        feeds = {name: onnx.numpy_helper.to_array(stored[name]) for name in node.input}
        weight = ReferenceEvaluator(node).run(None, feeds)[0]
        model.graph.initializer.append(onnx.numpy_helper.from_array(weight, node.output[0]))
        model.graph.node.remove(node)
    used = {name for node in model.graph.node for name in node.input}
    for name in stored.keys() - used:
        model.graph.initializer.remove(stored[name])
    return model


def exported(workload: Workload) -> object:
    """With fixed shapes, which the peers run fastest, except where the batch size is to be chosen."""
    import torch

    inputs = tuple(map(torch.from_numpy, example(workload).values()))
    batch = [{0: torch.export.Dim.DYNAMIC}] * len(inputs) if workload.name == "fashion-dit" else None
    return torch.export.export(workload.module(), inputs, dynamic_shapes=batch)


def onnxruntime_fp32(workload: Workload, folder: Path) -> None:
    if workload.name == "faces64":
        onnx.save(unpack_weights(onnx.load(workload.model / "unet/model.onnx")), folder / "model.onnx")
        return
    import torch

    torch.onnx.export(exported(workload), (), folder / "model.onnx", verbose=False)


def onnxruntime_int8(workload: Workload, folder: Path) -> None:
    """Dynamic quantization for transformers and static for convolutional networks."""
    from onnxruntime import quantization

    source, target = float_onnx(workload), folder / "model.onnx"
    if workload.name != "faces64":
        model = onnx.load(source)
        del model.graph.value_info[:]  # The quantizer transposes Gemm weights and trips over their recorded shapes.
        onnx.save(model, folder / "float.onnx", save_as_external_data=True, location="float.data")
        quantization.quantize_dynamic(
            folder / "float.onnx", target, ["MatMul", "Gemm"], True, use_external_data_format=True
        )
        for name in ("float.onnx", "float.data"):
            (folder / name).unlink()
        return
    names = [value.name for value in onnx.load(source).graph.input]
    inputs = (dict(zip(names, feeds.values(), strict=True)) for feeds in calibration_inputs(workload))

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> Arrays | None:
            return next(inputs, None)

    quantization.quant_pre_process(source, target, skip_symbolic_shape=True)
    options = {"per_channel": True, "activation_type": quantization.QuantType.QUInt8}
    quantization.quantize_static(target, target, Reader(), op_types_to_quantize=["Conv", "MatMul"], **options)


def onnxruntime_int4(workload: Workload, folder: Path) -> None:
    """MatMulNBits in groups of 64, with 8-bit activations. It leaves convolutions in float."""
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    quantizer = MatMulNBitsQuantizer(
        onnx.load(float_onnx(workload)), block_size=64, is_symmetric=True, accuracy_level=4
    )
    quantizer.process()
    quantizer.model.save_model_to_file(str(folder / "model.onnx"), use_external_data_format=True)


def openvino_fp32(workload: Workload, folder: Path) -> None:
    import openvino

    model = openvino.convert_model(float_onnx(workload) if workload.name == "faces64" else exported(workload))
    if workload.name != "fashion-dit":
        model.reshape({index: list(values.shape) for index, values in enumerate(example(workload).values())})
    openvino.save_model(model, folder / "model.xml", compress_to_fp16=False)


def openvino_int8(workload: Workload, folder: Path, plain: bool = False) -> None:
    """NNCF has a mode for transformers. Stable Diffusion 1.5's UNet is half of one, so it gets both modes."""
    import nncf
    import openvino

    if workload.name == "sd15" and not plain:
        converted(workload, "openvino-int8-plain")
    model = openvino.Core().read_model(converted(workload, "openvino-fp32") / "model.xml")
    if workload.name == "klein":
        # Calibrating it does not fit in 24 GB. With 8-bit weights alone, the runtime quantizes the activations itself.
        model = nncf.compress_weights(model, mode=nncf.CompressWeightsMode.INT8_ASYM)
        openvino.save_model(model, folder / "model.xml", compress_to_fp16=False)
        return
    inputs = [list(feeds.values()) for feeds in calibration_inputs(workload)]
    # Bias correction takes very long on the large models and changes no timing.
    advanced = nncf.AdvancedQuantizationParameters(disable_bias_correction=workload.name not in TRAINED)
    if workload.name == "sdxl":
        # SmoothQuant copies every weight, which 24 GB cannot hold. It would only add work to the model.
        advanced.smooth_quant_alphas = nncf.AdvancedSmoothQuantParameters(matmul=-1)
    kind = None if plain or workload.name == "faces64" or workload.name.endswith("-vae") else nncf.ModelType.TRANSFORMER
    model = nncf.quantize(
        model, nncf.Dataset(inputs), subset_size=len(inputs), model_type=kind, advanced_parameters=advanced
    )
    openvino.save_model(model, folder / "model.xml", compress_to_fp16=False)


def sdcpp(workload: Workload, folder: Path) -> None:
    """It quantizes as it loads, but knows the text encoder only by the names that transformers 4 gave its weights."""
    import safetensors.torch

    if workload.name == "klein":
        import klein

        klein.write_for_sdcpp(workload.model, folder)
        return
    for part in ("unet", "vae"):
        (folder / part).symlink_to((workload.model / part).resolve())
    for encoder in workload.model.glob("text_encoder*"):
        target = folder / encoder.name.replace("text_encoder_2", "clip_g")
        target.mkdir()
        weights = safetensors.torch.load_file(encoder / "model.safetensors")
        renamed = {
            name if name.startswith("text_") else f"text_model.{name}": values for name, values in weights.items()
        }
        safetensors.torch.save_file(renamed, target / "model.safetensors")


CONVERTERS = {
    "sdcpp": sdcpp,
    "onnxruntime-fp32": onnxruntime_fp32,
    "onnxruntime-int8": onnxruntime_int8,
    "onnxruntime-int4": onnxruntime_int4,
    "openvino-fp32": openvino_fp32,
    "openvino-int8": openvino_int8,
    "openvino-int8-plain": partial(openvino_int8, plain=True),
}


def converted(workload: Workload, peer: str) -> Path:
    folder, unfinished = workload.folder / peer, workload.folder / f"{peer}.partial"
    if not folder.exists():
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        CONVERTERS[peer](workload, unfinished)
        unfinished.rename(folder)
    return folder


def convert(workload: Workload, peer: str) -> None:
    if not workload.picture_steps or peer == "sdcpp":
        converted(workload, peer)
        return
    for part in parts_of(workload):
        write_reference(part)
        converted(part, peer)
    # The parts keep the files, and this folder only says that they are ready.
    (workload.folder / peer).mkdir(parents=True, exist_ok=True)


if __name__ == "__main__":
    chosen = Workload(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
    if sys.argv[4] == "reference":
        write_reference(chosen)
    else:
        convert(chosen, sys.argv[4])
