"""Runs one peer on one workload: for each line on stdin, one run and one JSON line of its time and error.

Usage: python worker.py WORKLOAD MODEL FOLDER PEER THREADS
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
from networks import best_time, fastest_network, setups_of, timed
from pictures import Painter
from safetensors.numpy import load_file
from workloads import IMAGES, Arrays, Workload

BATCH_SIZES = (10, 25, 50, 100, 250)
TRIAL_IMAGES = 500
SDCPP_FILES = {
    "klein": {"diffusion_model_path": "klein-Q4_0.gguf", "llm_path": "qwen3-Q4_0.gguf", "vae_path": "vae.safetensors"},
    # From a folder alone, it takes SDXL for Stable Diffusion 1.
    "sdxl": {"model_path": "", "clip_g_path": "clip_g/model.safetensors"},
}
REPLIES = 3  # The libraries print to stdout, so replies have a descriptor of their own.

Result = dict[str, float | str]


def scored(job: Callable[[], np.ndarray], reference: Arrays, setup: str) -> Callable[[], Result]:
    def run() -> Result:
        seconds, output = timed(job)
        error = np.linalg.norm(output - reference["output"]) / np.linalg.norm(reference["output"])
        return {"seconds": seconds, "error": float(error), "setup": setup}

    return run


def many_images_job(workload: Workload, peer: str, threads: int, reference: Arrays) -> Callable[[], Result]:
    import torch

    networks = {name: opened() for name, opened in setups_of(workload, peer, threads).items()}
    feeds, sample = workload.feeds(reference), workload.sampler()

    def batches(count: int, size: int) -> list[Arrays]:
        return [{name: values[at : at + size] for name, values in feeds.items()} for at in range(0, count, size)]

    def trial(choice: tuple[str, int]) -> float:
        network, inputs = networks[choice[0]], batches(TRIAL_IMAGES, choice[1])
        return best_time(lambda: np.concatenate([network(each) for each in inputs]))

    name, batch = min(product(networks, BATCH_SIZES), key=trial)
    network = networks[name]
    if not peer.startswith("pytorch"):
        torch.set_num_threads(1)  # Only the scheduler runs in PyTorch, whose idle threads would spin.

    def job() -> np.ndarray:
        return np.concatenate([sample(network, each) for each in batches(IMAGES, batch)]).clip(-1, 1)

    return scored(job, reference, ", ".join(filter(None, [name, f"batch {batch}"])))


def picture_job(workload: Workload, peer: str, threads: int, reference: Arrays) -> Callable[[], Result]:
    """The first run is never timed, and one step is enough to warm every network up."""
    painter, most_steps = Painter(workload, peer, threads), iter([1])
    return scored(lambda: painter.draw(reference, next(most_steps, None)), reference, painter.open(1)[0])


def network_job(workload: Workload, peer: str, threads: int) -> Callable[[], Result]:
    reference = load_file(workload.folder / "reference.safetensors")
    if workload.picture_steps:
        return picture_job(workload, peer, threads, reference)
    if workload.name == "fashion-dit":
        return many_images_job(workload, peer, threads, reference)
    (setup, network), feeds = fastest_network(workload, peer, threads), workload.feeds(reference)
    return scored(lambda: network(feeds), reference, setup)


def sdcpp_job(workload: Workload, weights: str, threads: int) -> Callable[[], Result]:
    """stable-diffusion.cpp offers only whole images, so its progress callback holds it back between steps."""
    from stable_diffusion_cpp import StableDiffusion

    # Its direct convolution was no faster than this, its default, and its flash attention much slower.
    options = {"wtype": weights, "n_threads": threads}
    files = SDCPP_FILES.get(workload.model.name, {"model_path": ""})
    options |= {option: str(workload.folder / "sdcpp" / name) for option, name in files.items()}
    model = StableDiffusion(verbose=False, vae_decode_only=True, **options)
    if workload.picture_steps:
        picture = {"cfg_scale": 1, "sample_steps": workload.picture_steps, "sample_method": "euler"}
        return lambda: {"seconds": timed(lambda: model.generate_image("a fox", width=512, height=512, **picture))[0]}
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
