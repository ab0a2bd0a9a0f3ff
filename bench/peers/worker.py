"""Runs one peer on one workload: for each line on stdin, one run and one JSON line of its time and error.

Usage: python worker.py WORKLOAD MODEL FOLDER PEER THREADS
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file
from workloads import IMAGES, Arrays, Network, Workload, onnx_network, torch_network

BATCH_SIZES = (10, 25, 50, 100, 250)
REPLIES = 3  # The libraries print to stdout, so replies have a descriptor of their own.

Result = dict[str, float | str]


def openvino_network(path: Path, precision: str, threads: int) -> Network:
    import openvino

    settings = {"INFERENCE_NUM_THREADS": threads, "PERFORMANCE_HINT": "LATENCY"}
    if precision != "default":
        settings["INFERENCE_PRECISION_HINT"] = precision
    request = openvino.compile_model(path, "CPU", settings).create_infer_request()
    return lambda feeds: request.infer(list(feeds.values()), share_inputs=True)[0]


def open_networks(workload: Workload, peer: str, threads: int) -> dict[str, Network]:
    """The peer's usual set-ups, of which the fastest is timed."""
    runtime, precision = peer.split("-")
    if runtime == "pytorch":
        import torch

        torch.set_num_threads(threads)
        module = workload.module()
        if workload.name.startswith("sd15"):
            module = module.to(memory_format=torch.channels_last)
        return {"": torch_network(module, precision == "bf16")}
    if runtime == "onnxruntime":
        return {"": onnx_network(workload.folder / peer / "model.onnx", threads)}
    if precision == "int8":
        path = workload.folder / peer / "model.xml"
        return {f"rest in {rest}": openvino_network(path, rest, threads) for rest in ("f32", "default")}
    path = workload.folder / "openvino-fp32/model.xml"
    return {"": openvino_network(path, "f32" if precision == "fp32" else precision, threads)}


def timed(job: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    output = job()
    return time.perf_counter() - began, output


def fastest(jobs: dict[str, Callable[[], np.ndarray]], repeats: int) -> str:
    if len(jobs) == 1:
        return next(iter(jobs))
    return min(jobs, key=lambda name: min(timed(jobs[name])[0] for _ in range(repeats)))


def network_job(workload: Workload, peer: str, threads: int) -> Callable[[], Result]:
    reference = load_file(workload.folder / "reference.safetensors")
    networks, feeds = open_networks(workload, peer, threads), workload.feeds(reference)
    many = workload.name == "fashion-dit"

    def part(first: int, count: int) -> Arrays:
        return {name: values[first : first + count] for name, values in feeds.items()}

    def one_step(network: Network, batch: int) -> Callable[[], np.ndarray]:
        return lambda: np.concatenate([network(part(first, batch)) for first in range(0, 500 if many else 1, batch)])

    setups = {
        ", ".join(filter(None, [name, f"batch {batch}" * many])): (network, batch)
        for name, network in networks.items()
        for batch in (BATCH_SIZES if many else [len(reference["output"])])
    }
    setup = fastest({name: one_step(*choice) for name, choice in setups.items()}, 3)
    network, batch = setups[setup]
    job = one_step(network, batch)
    if many:
        import torch

        if not peer.startswith("pytorch"):
            torch.set_num_threads(1)  # Only the scheduler runs in PyTorch, whose idle threads would spin.
        sample = workload.sampler()

        def job() -> np.ndarray:
            return np.concatenate([sample(network, part(first, batch)) for first in range(0, IMAGES, batch)]).clip(
                -1, 1
            )

    def run() -> Result:
        seconds, output = timed(job)
        error = np.linalg.norm(output - reference["output"]) / np.linalg.norm(reference["output"])
        return {"seconds": seconds, "error": float(error), "setup": setup}

    return run


def sdcpp_job(workload: Workload, weights: str, threads: int) -> Callable[[], Result]:
    """stable-diffusion.cpp offers only whole images, so its progress callback holds it back between steps."""
    from stable_diffusion_cpp import StableDiffusion

    # Its direct convolution was no faster than this, its default, and its flash attention much slower.
    options = {"wtype": weights, "n_threads": threads}
    model = StableDiffusion(str(workload.folder / "sdcpp"), verbose=False, vae_decode_only=True, **options)
    go, done = threading.Semaphore(0), threading.Semaphore(0)

    def after_step(step: int, _steps: int, _seconds: float) -> None:
        if step > 0:
            done.release()
            go.acquire()

    settings = {"cfg_scale": 1, "sample_steps": 100, "sample_method": "euler", "progress_callback": after_step}

    def sample() -> None:
        try:
            model.generate_image("a fox", **settings)
        finally:
            os._exit(1)  # Otherwise the main thread would wait for ever.

    threading.Thread(target=sample, daemon=True).start()
    done.acquire()

    def run() -> Result:
        began = time.perf_counter()
        go.release()
        done.acquire()
        return {"seconds": time.perf_counter() - began}

    return run


def main() -> None:
    workload, peer, threads = Workload(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])), sys.argv[4], int(sys.argv[5])
    sdcpp = peer.startswith("sdcpp-")
    run = sdcpp_job(workload, peer.removeprefix("sdcpp-"), threads) if sdcpp else network_job(workload, peer, threads)
    with os.fdopen(REPLIES, "w") as replies:
        for _ in sys.stdin:
            print(json.dumps(run()), file=replies, flush=True)


if __name__ == "__main__":
    main()
