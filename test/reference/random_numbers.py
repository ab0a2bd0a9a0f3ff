"""Writes test/fixtures/random/torch.json: successive draws from PyTorch's CPU generator."""

import json
from pathlib import Path

import torch

FIXTURE = Path(__file__).parents[1] / "fixtures" / "random" / "torch.json"
SEEDS = [0, 42, 2**31, 2**32 + 5, 2**53 - 1, -3]
# Odd short draws leave half a pair behind, which must survive the longer draws between them.
CALLS = [
    ("normal", 3),
    ("normal", 16),
    ("uniform", 5),
    ("normal", 15),
    ("normal", 17),
    ("normal", 0),
    ("normal", 784),
    ("uniform", 1300),
    ("normal", 1001),
    ("normal", 1),
]
KEPT = 24


def draws(seed: int) -> list[dict[str, object]]:
    """The last values of each call, which depend on everything drawn before them."""
    generator = torch.Generator().manual_seed(seed)
    functions = {"normal": torch.randn, "uniform": torch.rand}
    calls = []
    for kind, count in CALLS:
        values = functions[kind](count, generator=generator)[-KEPT:]
        calls.append({"kind": kind, "count": count, "tail": [float(f"{value:.9g}") for value in values.tolist()]})
    return calls


if __name__ == "__main__":
    lines = [json.dumps({"seed": seed, "calls": draws(seed)}, separators=(",", ":")) for seed in SEEDS]
    FIXTURE.write_text("[\n" + ",\n".join(lines) + "\n]\n")
