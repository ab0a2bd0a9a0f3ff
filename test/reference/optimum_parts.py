"""Writes test/fixtures/onnx/optimum: the tiny sd1's text encoder and VAE decoder, exported as Optimum exports them."""

from pathlib import Path

import torch
from diffusers import AutoencoderKL
from transformers import CLIPTextModel

FIXTURES = Path(__file__).parent.parent / "fixtures"
PIPELINE, FOLDER = FIXTURES / "pipelines" / "sd1", FIXTURES / "onnx" / "optimum"


class TextEncoder(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.text_model = CLIPTextModel.from_pretrained(PIPELINE / "text_encoder", attn_implementation="eager").float()

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        return self.text_model(ids).last_hidden_state


def export(model: torch.nn.Module, example: torch.Tensor, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    torch.onnx.export(model.eval(), (example,), FOLDER / f"{name}.onnx", opset_version=17, dynamo=False)


if __name__ == "__main__":
    export(TextEncoder(), torch.zeros(1, 77, dtype=torch.long), "text_encoder")
    vae = AutoencoderKL.from_pretrained(PIPELINE / "vae")
    vae.forward = lambda latents: vae.decode(latents).sample
    export(vae, torch.zeros(1, 4, 8, 8), "vae_decoder")
