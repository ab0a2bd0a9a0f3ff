"""Opens a workload's network in one peer, in the set-up that runs fastest."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file
from workloads import Network, Workload, onnx_network, torch_network

TRIALS = 2


def openvino_network(path: Path, precision: str, threads: int) -> Network:
    import openvino

    settings = {"INFERENCE_NUM_THREADS": threads, "PERFORMANCE_HINT": "LATENCY"}
    # For a model whose weights alone are quantized. Larger groups than the default are faster.
    settings["DYNAMIC_QUANTIZATION_GROUP_SIZE"] = 128
    if precision != "default":
        settings["INFERENCE_PRECISION_HINT"] = precision
    request = openvino.compile_model(path, "CPU", settings).create_infer_request()
    return lambda feeds: request.infer(list(feeds.values()), share_inputs=True)[0]


def pytorch_network(workload: Workload, precision: str, threads: int) -> Network:
    import torch

    torch.set_num_threads(threads)
    module = workload.module()
    if workload.name.startswith("sd15"):
        module = module.to(memory_format=torch.channels_last)
    return torch_network(module, precision == "bf16")


def setups_of(workload: Workload, peer: str, threads: int) -> dict[str, Callable[[], Network]]:
    """The peer's usual set-ups, each as a function that opens it."""
    runtime, precision = peer.split("-")
    if runtime == "pytorch":
        return {"": partial(pytorch_network, workload, precision, threads)}
    if runtime == "onnxruntime":
        return {"": partial(onnx_network, workload.folder / peer / "model.onnx", threads)}
    if precision == "int8":
        paths = {"": workload.folder / peer, "plain mode, ": workload.folder / f"{peer}-plain"}
        return {
            f"{mode}rest in {rest}": partial(openvino_network, path / "model.xml", rest, threads)
            for mode, path in paths.items()
            if path.exists()
            for rest in ("f32", "default")
        }
    path = workload.folder / "openvino-fp32/model.xml"
    return {"": partial(openvino_network, path, "f32" if precision == "fp32" else precision, threads)}


def timed(job: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    output = job()
    return time.perf_counter() - began, output


def best_time(job: Callable[[], np.ndarray]) -> float:
    job()
    return min(timed(job)[0] for _ in range(TRIALS))


def fastest_network(workload: Workload, peer: str, threads: int) -> tuple[str, Network]:
    """Trying a large model's set-ups takes longer than its race, so their times are kept in its folder."""
    setups = setups_of(workload, peer, threads)

    def seconds(name: str) -> float:
        record = workload.folder / "setups" / f"{peer}, {name}, {threads} threads.txt"
        if not record.exists():
            feeds = workload.feeds(load_file(workload.folder / "reference.safetensors"))
            record.parent.mkdir(exist_ok=True)
            record.write_text(str(best_time(partial(setups[name](), feeds))))
        return float(record.read_text())

    name = min(setups, key=seconds) if len(setups) > 1 else next(iter(setups))
    return name, setups[name]()
