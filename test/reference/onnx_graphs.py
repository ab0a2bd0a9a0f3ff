"""Writes test/fixtures/onnx: tiny random diffusers models, as each of PyTorch's two exporters writes them."""

from pathlib import Path

import onnx
import torch
from diffusers import DiTTransformer2DModel, UNet2DConditionModel, UNet2DModel

FOLDER = Path(__file__).parent.parent / "fixtures" / "onnx"


class Denoiser(torch.nn.Module):
    """Gives a diffusers model positional inputs and a plain output."""

    def __init__(self, model: torch.nn.Module, keyword: str) -> None:
        super().__init__()
        self.model = model
        self.keyword = keyword

    def forward(self, sample: torch.Tensor, timestep: torch.Tensor, condition: torch.Tensor) -> torch.Tensor:
        return self.model(sample, timestep=timestep, **{self.keyword: condition}).sample


def dit() -> tuple[Denoiser, torch.Tensor]:
    model = DiTTransformer2DModel(
        num_attention_heads=2,
        attention_head_dim=8,
        in_channels=2,
        out_channels=4,
        num_layers=2,
        sample_size=8,
        num_embeds_ada_norm=5,
    )
    return Denoiser(model, "class_labels"), torch.tensor([0, 1, 2])


def unet() -> tuple[Denoiser, torch.Tensor]:
    model = UNet2DModel(
        sample_size=8,
        in_channels=2,
        out_channels=2,
        block_out_channels=(8, 8),
        down_block_types=("DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("UpBlock2D", "UpBlock2D"),
        layers_per_block=1,
        attention_head_dim=4,
        norm_num_groups=2,
        downsample_padding=0,
        num_class_embeds=5,
    )
    return Denoiser(model, "class_labels"), torch.tensor([0, 1, 2])


def conditional_unet() -> tuple[Denoiser, torch.Tensor]:
    model = UNet2DConditionModel(
        sample_size=8,
        in_channels=2,
        out_channels=2,
        block_out_channels=(8, 8),
        down_block_types=("DownBlock2D", "DownBlock2D"),
        up_block_types=("UpBlock2D", "UpBlock2D"),
        layers_per_block=1,
        attention_head_dim=2,
        cross_attention_dim=12,
        norm_num_groups=2,
    )
    return Denoiser(model, "encoder_hidden_states"), torch.randn(3, 5, 12)


def strip_notes(model: onnx.ModelProto) -> None:
    """The exporters record stack traces, which are large and name local paths."""
    graph = model.graph
    del graph.value_info[:]
    for part in [model, graph, *graph.node, *graph.input, *graph.output, *graph.initializer]:
        part.ClearField("doc_string")
        part.ClearField("metadata_props")
    for node in graph.node:
        node.ClearField("name")


def export(name: str, denoiser: Denoiser, condition: torch.Tensor, dynamo: bool) -> None:
    # Fresh norms are all ones and zeros, which would hide a mistake in their weights.
    for parameter in denoiser.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    path = FOLDER / f"{name}-{'dynamo' if dynamo else 'torchscript'}.onnx"
    inputs = ["sample", "timestep", denoiser.keyword]
    batch = torch.export.Dim("batch")
    options = (
        {"dynamic_shapes": [{0: batch}] * 3, "external_data": False}
        if dynamo
        else {"dynamic_axes": {key: {0: "batch"} for key in [*inputs, "out"]}, "opset_version": 14}
    )
    example = (torch.randn(3, 2, 8, 8), torch.tensor([1, 500, 999]), condition)
    torch.onnx.export(
        denoiser.eval(), example, path, input_names=inputs, output_names=["out"], dynamo=dynamo, **options
    )
    model = onnx.load(path)
    strip_notes(model)
    onnx.save(model, path)


def main() -> None:
    torch.set_num_threads(1)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for dynamo in (False, True):
        for name, build in {"dit": dit, "unet": unet, "conditional-unet": conditional_unet}.items():
            torch.manual_seed(0)
            export(name, *build(), dynamo)


if __name__ == "__main__":
    main()
