"""FLUX.2-klein for the peers. Its 15 GB of float32 are never held: the weights stay in bfloat16."""

import subprocess
import sys
from pathlib import Path

import torch
from diffusers import Flux2KleinPipeline, Flux2Transformer2DModel


class Widening(torch.nn.Linear):
    """Widens its weight for each call, unless PyTorch is to compute in bfloat16 anyway."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.linear(x, self.weight if torch.is_autocast_enabled("cpu") else self.weight.float())


class Klein(torch.nn.Module):
    """Takes and gives latents as a picture, as our network does."""

    def __init__(self, model: Path) -> None:
        super().__init__()
        self.inner = Flux2Transformer2DModel.from_pretrained(model / "transformer", dtype=torch.bfloat16)
        for module in self.eval().requires_grad_(False).modules():
            if isinstance(module, torch.nn.Linear):
                module.__class__ = Widening
            elif isinstance(module, torch.nn.RMSNorm):
                module.float()

    def forward(self, sample: torch.Tensor, timesteps: torch.Tensor, context: torch.Tensor) -> torch.Tensor:
        rows, columns = torch.meshgrid(*map(torch.arange, sample.shape[2:]), indexing="ij")
        image = torch.nn.functional.pad(torch.stack([rows, columns], -1).flatten(0, 1), (1, 1))
        text = torch.nn.functional.pad(torch.arange(context.shape[1])[:, None], (3, 0))
        tokens = Flux2KleinPipeline._pack_latents(sample)
        output = self.inner(tokens, context, timesteps / 1000, image, text, return_dict=False)[0]
        return output.transpose(1, 2).reshape(sample.shape)


def reference(model: Path) -> dict[str, torch.Tensor]:
    """One step at 512 pixels, in float32."""
    klein, generator = Klein(model), torch.Generator().manual_seed(1)
    config = klein.inner.config
    inputs = {
        "sample": torch.randn(1, config.in_channels, 32, 32, generator=generator),
        "timesteps": torch.tensor([750.0]),
        "context": torch.randn(1, 512, config.joint_attention_dim, generator=generator),
    }
    return inputs | {"output": klein(**inputs)}


def write_for_sdcpp(model: Path, folder: Path) -> None:
    """stable-diffusion.cpp takes klein's parts as single files. Other random values do not change its time."""
    subprocess.run([sys.executable, Path(__file__).parent.parent / "files/write-gguf.py", "klein", folder], check=True)
    (folder / "vae.safetensors").symlink_to((model / "vae/diffusion_pytorch_model.safetensors").resolve())
