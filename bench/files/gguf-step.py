"""Times a step of FLUX.2-klein in Q4_0 in stable-diffusion.cpp, through stable-diffusion-cpp-python.

Usage: gguf-step.py GGUF_FOLDER PIPELINE_FOLDER SIDE THREADS [flash]
The first folder is gguf-step.ts's. The second gives the VAE, without which the peer does not start.
Build the package for the machine: CMAKE_ARGS=-DGGML_NATIVE=ON pip install stable-diffusion-cpp-python==0.4.7
"""

import os
import resource
import sys
import time
from pathlib import Path

from stable_diffusion_cpp import StableDiffusion

STEPS = 2
cpu_times = [0.0]


def report(step: int, steps: int, seconds: float) -> None:
    if steps == STEPS:
        cpu_times.append(time.process_time())
    if steps == STEPS and step > 0:
        print(f"step: {seconds:.2f} s, {cpu_times[-1] - cpu_times[-2]:.2f} s of CPU", flush=True)
    if step == steps == STEPS:
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB", flush=True)
        # The decoder is not being timed.
        os._exit(0)


def main(folder: str, pipeline: str, side: str, threads: str, *flags: str) -> None:
    began = time.perf_counter()
    model = StableDiffusion(
        diffusion_model_path=str(Path(folder) / "klein-Q4_0.gguf"),
        llm_path=str(Path(folder) / "qwen3-Q4_0.gguf"),
        vae_path=str(Path(pipeline) / "vae" / "diffusion_pytorch_model.safetensors"),
        n_threads=int(threads),
        diffusion_flash_attn="flash" in flags,
        # Otherwise it silences our own lines too.
        verbose=True,
    )
    print(f"loading: {time.perf_counter() - began:.2f} s", flush=True)
    size = {"width": int(side), "height": int(side)}
    model.generate_image("a red fox", cfg_scale=1, sample_steps=STEPS, progress_callback=report, **size)


if __name__ == "__main__":
    main(*sys.argv[1:])
