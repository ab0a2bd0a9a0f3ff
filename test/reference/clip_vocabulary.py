"""A tiny CLIP vocabulary, in the layout of the Stable Diffusion repositories."""

import json
from collections import Counter
from itertools import pairwise
from pathlib import Path

from random_models import write_json
from tokenizers.pre_tokenizers import ByteLevel

START, END = "<|startoftext|>", "<|endoftext|>"
CORPUS = "a photo of the red fox in the snow , an oil painting of a cafÃ© at night ; blurry dark old street !! ... 's"
MERGES = 60


def learn_vocabulary() -> tuple[dict[str, int], list[tuple[str, str]]]:
    """As in CLIP: the bytes from "!" on, the bytes that end a word, the merges, then the two markers."""
    words = [[*word[:-1], word[-1] + "</w>"] for word in CORPUS.split()]
    merges = []
    while len(merges) < MERGES and (pairs := Counter(pair for word in words for pair in pairwise(word))):
        merge = pairs.most_common(1)[0][0]
        merges.append(merge)
        for word in words:
            while merge in (adjacent := list(pairwise(word))):
                index = adjacent.index(merge)
                word[index : index + 2] = ["".join(merge)]
    alphabet = sorted(ByteLevel.alphabet())
    tokens = [*alphabet, *(byte + "</w>" for byte in alphabet), *map("".join, merges), START, END]
    return {token: index for index, token in enumerate(tokens)}, merges


VOCABULARY, MERGE_LIST = learn_vocabulary()


def write_tokenizer(folder: Path, pad: str = END) -> Path:
    """As in Stable Diffusion 2, only special_tokens_map.json names a pad token other than the end marker."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "vocab.json").write_text(json.dumps(VOCABULARY, ensure_ascii=False) + "\n")
    (folder / "merges.txt").write_text("#version: 0.2\n" + "".join(f"{a} {b}\n" for a, b in MERGE_LIST))
    flags = {"lstrip": False, "normalized": True, "rstrip": False, "single_word": False}
    names = {"bos_token": START, "eos_token": END, "unk_token": END}
    markers = {name: {"content": text, **flags} for name, text in names.items()}
    write_json(folder / "special_tokens_map.json", {**markers, "pad_token": pad})
    config = {name: {"__type": "AddedToken", **marker} for name, marker in markers.items()}
    config |= {"add_prefix_space": False, "do_lower_case": True, "errors": "replace", "model_max_length": 77}
    write_json(folder / "tokenizer_config.json", config | {"pad_token": END, "tokenizer_class": "CLIPTokenizer"})
    return folder
