"""What every contender computes, and how PyTorch computes it."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]
Network = Callable[[Arrays], np.ndarray]

STEPS = 20
IMAGES = 1000
INPUTS = {
    "dit-xl": ["sample", "timesteps", "labels"],
    "fashion-dit": ["sample", "timesteps", "labels"],
    "faces64": ["sample", "timesteps"],
    "klein": ["sample", "timesteps", "context"],
    "sd15": ["sample", "timesteps", "context"],
    "sd15-text": ["ids"],
    "sd15-vae": ["latents"],
    "sd15-tiny-vae": ["latents"],
    "sdxl": ["sample", "timesteps", "context", "pooled", "size"],
    "sdxl-text": ["ids"],
    "sdxl-vae": ["latents"],
}
UNETS = ("sd15", "sdxl")


@dataclass
class Workload:
    name: str
    model: Path  # the diffusers folder
    folder: Path  # the reference, and the peers' converted models

    @property
    def picture_steps(self) -> int | None:
        """For a whole picture, whose name ends in its number of steps."""
        found = re.search(r"-(\d+)$", self.name)
        return int(found[1]) if found else None

    def feeds(self, arrays: Arrays) -> Arrays:
        """The network's inputs, in its order and with the types that it takes."""
        whole = () if self.name == "faces64" else ("timesteps", "labels", "ids")
        return {name: arrays[name].astype(np.int64 if name in whole else np.float32) for name in INPUTS[self.name]}

    def module(self) -> Callable:
        import diffusers
        import torch

        class Denoiser(torch.nn.Module):
            def __init__(self, inner: torch.nn.Module) -> None:
                super().__init__()
                self.inner = inner

            def forward(self, sample: torch.Tensor, timesteps: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
                return self.inner(sample, timesteps, condition, return_dict=False)[0]

        class Decoder(Denoiser):
            def forward(self, latents: torch.Tensor) -> torch.Tensor:
                return self.inner.decode(latents / self.inner.config.scaling_factor, return_dict=False)[0]

        class TextEncoder(Denoiser):
            def forward(self, ids: torch.Tensor) -> torch.Tensor:
                return self.inner(ids)[0]

        class SizedDenoiser(Denoiser):
            def forward(
                self,
                sample: torch.Tensor,
                timesteps: torch.Tensor,
                context: torch.Tensor,
                pooled: torch.Tensor,
                size: torch.Tensor,
            ) -> torch.Tensor:
                added = {"text_embeds": pooled, "time_ids": size}
                return self.inner(sample, timesteps, context, added_cond_kwargs=added, return_dict=False)[0]

        class TextEncoders(Denoiser):
            def forward(self, ids: torch.Tensor) -> torch.Tensor:
                """A row of ids for each encoder. Gives the context and then the pooled output, as one vector."""
                outputs = [each(ids[at : at + 1], output_hidden_states=True) for at, each in enumerate(self.inner)]
                context = torch.cat([output.hidden_states[-2] for output in outputs], -1)
                return torch.cat([context.flatten(), outputs[1].text_embeds.flatten()])

        if self.name == "sdxl-text":
            from transformers import CLIPTextModel, CLIPTextModelWithProjection

            kinds = {"text_encoder": CLIPTextModel, "text_encoder_2": CLIPTextModelWithProjection}
            encoders = [kind.from_pretrained(self.model / part, dtype=torch.float32) for part, kind in kinds.items()]
            return TextEncoders(torch.nn.ModuleList(encoders)).eval()
        if self.name == "sd15-text":
            from transformers import CLIPTextModel

            return TextEncoder(CLIPTextModel.from_pretrained(self.model / "text_encoder")).eval()
        if self.name == "klein":
            from klein import Klein

            return Klein(self.model)
        if self.name.endswith("-vae"):
            kind = diffusers.AutoencoderTiny if "tiny" in self.name else diffusers.AutoencoderKL
            return Decoder(kind.from_pretrained(self.model / "vae")).eval()
        if self.name in UNETS:
            wrapper = SizedDenoiser if self.name == "sdxl" else Denoiser
            return wrapper(diffusers.UNet2DConditionModel.from_pretrained(self.model / "unet")).eval()
        return Denoiser(diffusers.DiTTransformer2DModel.from_pretrained(self.model / "transformer")).eval()

    def sampler(self) -> Callable[[Network, Arrays], np.ndarray]:
        """Runs diffusers' DDIM from the noise in `sample`."""
        import torch
        from diffusers import DDIMScheduler

        scheduler = DDIMScheduler.from_config(json.loads((self.model / "scheduler/scheduler_config.json").read_text()))
        scheduler.set_timesteps(STEPS)

        def sample(network: Network, start: Arrays) -> np.ndarray:
            x = torch.from_numpy(start["sample"])
            for t in scheduler.timesteps:
                output = network(self.feeds(start | {"sample": x.numpy(), "timesteps": np.full(len(x), int(t))}))
                x = scheduler.step(torch.from_numpy(output), t, x).prev_sample
            return x.numpy()

        return sample


def torch_network(module: Callable, bfloat16: bool = False) -> Network:
    import torch

    def run(feeds: Arrays) -> np.ndarray:
        with torch.inference_mode(), torch.autocast("cpu", enabled=bfloat16):
            return module(*map(torch.from_numpy, feeds.values())).float().numpy()

    return run


def onnx_network(path: Path, threads: int) -> Network:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    names = [value.name for value in session.get_inputs()]
    return lambda feeds: session.run(None, dict(zip(names, feeds.values(), strict=True)))[0]
