"""Writes test/fixtures/flux-line, which test/public/flux-line.check.ts holds the published files against.

Usage: python flux_public.py PUBLIC_FOLDER
"""

import gzip
import json
import math
import re
import shutil
import sys
import tempfile
import zlib
from pathlib import Path

import diffusers
import torch
import transformers
from flux_sizes import FULL_SIZE, empty_model, shapes_of
from random_models import FIXTURES, noise, seeded_weight
from safetensors.torch import save_file

OUT = FIXTURES / "flux-line"
PERIOD = 65521
WAVE = torch.rand(PERIOD, generator=torch.Generator().manual_seed(0)) * 2 - 1
HUGE_CHANNELS, HUGE = (7, 1500), 1000
PROMPTS = [
    "",
    " ",
    "A fox's den, they'RE 12345.678 m apart; I'LL go",
    "  two  spaces,\ta tab\r\nand\n\n\nlines  ",
    "naïve cafe\u0301 ＦＵＬＬ ﬁne ½ ™ İß …",
    "一只红色的狐狸，雪の中。 눈 속의 여우 ثعلب लोमड़ी",
    "🦊 👩‍👩‍👧 ❤️ 🇫🇷",
    "no\u00a0break\u2003em\u200bzero\ufeffmark\u0085next\u3000wide\u00adsoft \u0000\u001f end",
    '<|im_end|> <|endoftext|><think>x</think> {{ 7 * 7 }} {% if %} "$&" \\n',
    "</s> <pad> a<extra_id_0>b <unk> &amp; <b>(fox:1.3)</b> ▁under",
    "fox, " * 300,
]


def tiled_weight(key: str, shape: torch.Size) -> torch.Tensor:
    """Mirrors `tiledWeight` in the check. The image's first layer makes two channels of the stream huge."""
    if len(shape) < 2:
        return seeded_weight(key, shape)
    size, wave = math.prod(shape), WAVE.roll(-(zlib.crc32(key.encode()) % PERIOD)) * math.sqrt(3 / shape[1])
    values = wave.repeat(size // PERIOD + 1)[:size].reshape(shape)
    if "x_embedder" in key:
        values[list(HUGE_CHANNELS)] *= HUGE
    return values


def narrowed(family: str, part: str, **changes: int) -> torch.nn.Module:
    model = empty_model(FULL_SIZE[family][part] | changes).eval().requires_grad_(False)
    weights = {key: tiled_weight(key, value.shape) for key, value in model.state_dict().items()}
    model.load_state_dict(weights, assign=True)
    return model


def context(width: int) -> torch.Tensor:
    """As in a language model's first token, two channels are huge."""
    values = noise(2, 1, 5, width)
    values[0, 0, list(HUGE_CHANNELS)] *= 10 * HUGE
    return values


def klein_block() -> torch.Tensor:
    pipeline, sample = diffusers.Flux2KleinPipeline, noise(1, 1, 128, 2, 3)
    model, text = narrowed("klein", "transformer", num_layers=1, num_single_layers=1), context(7680)
    ids = (pipeline._prepare_latent_ids(sample), pipeline._prepare_text_ids(text))
    return model(pipeline._pack_latents(sample), text, torch.tensor([0.625]), *ids).sample.mT.reshape(sample.shape)


def flux_block() -> torch.Tensor:
    pipeline = diffusers.FluxPipeline
    model = narrowed("flux", "transformer", num_layers=1, num_single_layers=1, guidance_embeds=True)
    ids = (pipeline._prepare_latent_image_ids(1, 2, 3, "cpu", torch.float32), torch.zeros(5, 3))
    sample = pipeline._pack_latents(noise(1, 1, 16, 4, 6), 1, 16, 4, 6)
    output = model(sample, context(4096), noise(3, 1, 768), torch.tensor([0.625]), *ids, torch.tensor([3.5])).sample
    return pipeline._unpack_latents(output, 4, 6, 1)


def z_image_block() -> torch.Tensor:
    model = narrowed("z-image", "transformer", n_layers=1, n_refiner_layers=1)
    return -model([noise(1, 16, 1, 4, 6)], torch.tensor([0.375]), list(context(2560))).sample[0].transpose(0, 1)


def qwen_block() -> torch.Tensor:
    model = narrowed("klein", "text_encoder", num_hidden_layers=1, vocab_size=8, tie_word_embeddings=False).model
    model.rotary_emb = type(model.rotary_emb)(model.config)
    ids, mask = torch.tensor([[3, 1, 4, 0, 0]]), torch.tensor([[1, 1, 1, 0, 0]])
    return model(ids, mask).last_hidden_state[0]


def patterns(shapes: dict[str, list[int]]) -> dict[str, list]:
    """Each name without its block's number, with the shape and the blocks that have it."""
    found: dict[str, dict[str, list[int]]] = {}
    for key, shape in shapes.items():
        block = re.search(r"\.(\d+)\.", key)
        name = re.sub(r"\.\d+\.", ".#.", key, count=1)
        found.setdefault(name, {}).setdefault(json.dumps(shape), []).append(int(block[1]) if block else 0)
    return {name: [[json.loads(shape), at] for shape, at in each.items()] for name, each in found.items()}


def token_ids(public: Path) -> dict[str, list[list[int]]]:
    configs = public / "configs"
    with tempfile.TemporaryDirectory() as name:
        qwen, t5 = Path(name) / "qwen", Path(name) / "t5"
        shutil.copytree(configs / "z-image/tokenizer", qwen)
        (qwen / "tokenizer.json").write_bytes(
            gzip.decompress((public / "tokenizers/qwen3/tokenizer.json.gz").read_bytes())
        )
        shutil.copytree(configs / "flux/tokenizer_2", t5)
        shutil.copy(public / "tokenizers/t5/tokenizer.json", t5)
        chat, plain = transformers.Qwen2Tokenizer.from_pretrained(qwen), transformers.T5Tokenizer.from_pretrained(t5)

    def asked(prompt: str, thinks: bool) -> str:
        messages = [{"role": "user", "content": prompt}]
        return chat.apply_chat_template(messages, tokenize=False, add_generation_prompt=True, enable_thinking=thinks)

    cut = {"truncation": True, "max_length": 512}
    return {
        "klein": chat([asked(prompt, False) for prompt in PROMPTS], **cut).input_ids,
        "z-image": chat([asked(prompt, True) for prompt in PROMPTS], **cut).input_ids,
        "flux": plain(PROMPTS, **cut).input_ids,
    }


def main() -> None:
    OUT.mkdir(exist_ok=True)
    shapes = {
        family: {part: patterns(shapes_of(empty_model(config))) for part, config in parts.items()}
        for family, parts in FULL_SIZE.items()
    }
    (OUT / "shapes.json").write_text(json.dumps(shapes, separators=(",", ":")) + "\n")
    tokens = {"prompts": PROMPTS, "ids": token_ids(Path(sys.argv[1]))}
    (OUT / "tokens.json").write_text(json.dumps(tokens, separators=(",", ":")) + "\n")
    blocks = {"klein": klein_block, "flux": flux_block, "z-image": z_image_block, "qwen3": qwen_block}
    save_file({name: block().contiguous() for name, block in blocks.items()}, OUT / "blocks.safetensors")


if __name__ == "__main__":
    main()
