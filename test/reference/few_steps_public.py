"""Writes transformers' ids from the real tokenizers, and one full-width block of PixArt.

Usage: python few_steps_public.py PUBLIC_FOLDER
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import torch
from families import PROMPTS
from random_models import FIXTURES, PUBLISHED, noise, random_model
from safetensors.torch import save_file
from transformers import CLIPTokenizer, T5Tokenizer

OUT = FIXTURES / "models"
TEXTS = [
    *PROMPTS[:-1],
    "(masterpiece:1.3), [best quality], <lora:fox:0.8> 8k, f/1.8, 35mm!!!",
    "Ｆｕｌｌ－ｗｉｄｔｈ “quotes” — and… ™ №5",
    "a <extra_id_0> fox <extra_id_99></s> <pad> <unk>  twice  spaced ",
    "word " * 310,
]
HUGE_CHANNELS, HUGE = [7, 1500], 1000


def without_padding(ids: list[int], pad: int) -> list[int]:
    while ids[-1] == pad and len(ids) > 1:
        ids = ids[:-1]
    return ids


def token_ids(configs: Path) -> dict[str, list[list[int]]]:
    found = {}
    for name in ("tokenizer", "tokenizer_2"):
        with tempfile.TemporaryDirectory() as folder:
            for source in ("tokenizer", name):  # the second shares the first's vocabulary
                shutil.copytree(configs / "sdxl" / source, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
            clip = CLIPTokenizer.from_pretrained(folder)
        padded = clip(TEXTS, padding="max_length", truncation=True).input_ids
        found[name] = [without_padding(ids, clip.pad_token_id) for ids in padded]
    t5 = T5Tokenizer.from_pretrained(configs / "flux" / "tokenizer_2")
    return found | {"t5": t5([text.lower().strip() for text in TEXTS], max_length=300, truncation=True).input_ids}


def write_block() -> None:
    config = PUBLISHED["pixart"]["transformer"] | {"num_layers": 1, "use_additional_conditions": True}
    model, context = random_model(config), noise(2, 1, 6, 4096)
    context[..., HUGE_CHANNELS] *= HUGE
    inputs = {"sample": noise(1, 1, 4, 8, 12), "timesteps": torch.tensor([700.0])}
    inputs |= {"mask": torch.tensor([[1.0, 1, 1, 1, 0, 0]])}
    sizes = {"resolution": torch.tensor([[64.0, 96]]), "aspect_ratio": torch.tensor([[64 / 96]])}
    output = model(inputs["sample"], context, inputs["timesteps"], sizes, encoder_attention_mask=inputs["mask"]).sample
    shapes = {key: list(value.shape) for key, value in model.state_dict().items()}
    metadata = {"model": json.dumps({"config": config, "shapes": shapes})}
    save_file(inputs | {"output": output.contiguous()}, OUT / "pixart-block.safetensors", metadata)


def main() -> None:
    torch.set_num_threads(1)
    ids = {"texts": TEXTS} | token_ids(Path(sys.argv[1]) / "configs")
    (OUT / "real-token-ids.json").write_text(json.dumps(ids, separators=(",", ":")) + "\n")
    write_block()


if __name__ == "__main__":
    main()
