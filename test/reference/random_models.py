"""Builds diffusers and transformers models from the published configs, with weights that a test can draw again."""

import json
import math
import zlib
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers

Config = dict[str, Any]

FIXTURES = Path(__file__).parent.parent / "fixtures"
PUBLISHED: dict[str, dict[str, Config]] = json.loads((FIXTURES / "models" / "published.json").read_text())


def seeded_weight(key: str, shape: torch.Size) -> torch.Tensor:
    """Mirrors `seededWeight` in test/models/support.ts. No gain is 1 and no bias 0, so leaving one out shows."""
    spread = torch.rand(shape, generator=torch.Generator().manual_seed(zlib.crc32(key.encode()))) * 2 - 1
    if len(shape) > 1:
        return spread * math.sqrt(3 / math.prod(shape[1:]))
    return spread * 0.3 + (1 if key.endswith("weight") else 0)


def from_config(config: Config) -> torch.nn.Module | diffusers.SchedulerMixin:
    if config.get("model_type") == "umt5":
        return transformers.UMT5EncoderModel(transformers.UMT5Config(**config))
    if config.get("model_type") == "t5":
        return transformers.T5EncoderModel(transformers.T5Config(**config))
    if config.get("architectures") == ["CLIPTextModelWithProjection"]:
        return transformers.CLIPTextModelWithProjection(transformers.CLIPTextConfig(**config))
    if "_class_name" not in config:
        return transformers.CLIPTextModel(transformers.CLIPTextConfig(**config))
    return getattr(diffusers, config["_class_name"]).from_config(dict(config))


def random_model(config: Config) -> torch.nn.Module:
    model = from_config(config).eval().requires_grad_(False)
    for key, parameter in model.named_parameters():
        parameter.copy_(seeded_weight(key, parameter.shape))
    return model


def tie_embedders(dit: torch.nn.Module) -> torch.nn.Module:
    """The published DiT stores its one embedder again in every block."""
    for block in dit.transformer_blocks[1:]:
        block.norm1.emb.load_state_dict(dit.transformer_blocks[0].norm1.emb.state_dict())
    return dit


def noise(seed: int, *shape: int) -> torch.Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def write_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n")
