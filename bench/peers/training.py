"""PyTorch's side of bench/training/step.ts. It takes a training step for each line of input.

Usage: python training.py FOLDER float|w4a4 BATCH THREADS
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import diffusers
import torch
from torch import Tensor
from torch.nn.utils import parametrize

REPLIES = 3
LARGEST_CODE, ZERO, GROUP, RATE = 15, 8, 32, 1e-6


class RoundedWeight(torch.nn.Module):
    """Groups run along the input channels, as ours do."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.steps = torch.nn.Parameter(weight.movedim(1, -1).reshape(-1, GROUP).abs().amax(1) / (ZERO - 1))
        self.zeros = torch.full_like(self.steps, ZERO)

    def forward(self, weight: Tensor) -> Tensor:
        turned = weight.movedim(1, -1)
        groups = turned.reshape(-1, GROUP)
        rounded = torch._fake_quantize_learnable_per_channel_affine(groups, self.steps, self.zeros, 0, 0, LARGEST_CODE)
        return rounded.view(turned.shape).movedim(-1, 1)


class InputRounder:
    """Rounds once for the queries, keys and values. Unlike ours, it spends nothing on the gradient of a range."""

    def __init__(self) -> None:
        self.last: tuple[Tensor, Tensor] | None = None

    def __call__(self, layer: torch.nn.Module, inputs: tuple[Tensor]) -> Tensor:
        if self.last and self.last[0] is inputs[0]:
            return self.last[1]
        axis = 1 if isinstance(layer, torch.nn.Conv2d) else -1
        turned = inputs[0].movedim(axis, -1)
        tokens = turned.reshape(-1, turned.shape[-1])
        low, high = tokens.detach().amin(1).clamp(max=0), tokens.detach().amax(1).clamp(min=0)
        steps = ((high - low) / LARGEST_CODE).clamp(min=1e-30)
        rounded = torch.fake_quantize_per_channel_affine(
            tokens, steps, (-low / steps).round().int(), 0, 0, LARGEST_CODE
        )
        self.last = inputs[0], rounded.view(turned.shape).movedim(-1, axis)
        return self.last[1]


def training_step(folder: Path, quantized: bool, batch: int, layout: torch.memory_format) -> Callable[[], float]:
    family = getattr(diffusers, json.loads((folder / "config.json").read_text())["_class_name"])
    model = family.from_pretrained(folder).eval().requires_grad_(False).to(memory_format=layout)
    rounder = InputRounder()
    for layer in [each for each in model.modules() if isinstance(each, torch.nn.Linear | torch.nn.Conv2d)]:
        if quantized:
            parametrize.register_parametrization(layer, "weight", RoundedWeight(layer.weight))
            layer.register_forward_pre_hook(rounder)
        (layer.parametrizations.weight.original if quantized else layer.weight).requires_grad_()
    optimizer = torch.optim.Adam([each for each in model.parameters() if each.requires_grad], RATE, fused=True)
    shape = (batch, model.config.in_channels, model.config.sample_size, model.config.sample_size)
    sample, target = (torch.randn(shape, generator=torch.Generator().manual_seed(seed)) for seed in (0, 1))
    classes = model.config.get("num_embeds_ada_norm")
    inputs = (sample, 15 * torch.arange(batch), torch.arange(batch) % classes if classes else None)

    def step() -> float:
        optimizer.zero_grad()
        loss = torch.nn.functional.mse_loss(model(*inputs).sample, target)
        loss.backward()
        optimizer.step()
        return loss.item()

    return step


def seconds_of(step: Callable[[], float]) -> float:
    began = time.perf_counter()
    step()
    return time.perf_counter() - began


def main() -> None:
    folder, mode, batch, threads = sys.argv[1:]
    torch.set_num_threads(int(threads))
    layouts = (torch.contiguous_format, torch.channels_last)
    steps = [training_step(Path(folder), mode != "float", int(batch), layout) for layout in layouts]
    first_loss = steps[0]()
    step = min(steps, key=lambda each: min(seconds_of(each) for _ in range(3)))
    del steps
    with os.fdopen(REPLIES, "w") as replies:
        for _ in sys.stdin:
            print(json.dumps({"seconds": seconds_of(step), "firstLoss": first_loss}), file=replies, flush=True)


if __name__ == "__main__":
    main()
