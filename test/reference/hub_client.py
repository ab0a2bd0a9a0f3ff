"""Fetches files of a model with huggingface_hub, for test/public/hub.check.ts, and prints its snapshot's folder.

The environment names the cache, and may forbid the network.
"""

import sys

from huggingface_hub import hf_hub_download, scan_cache_dir, snapshot_download

repository, *paths = sys.argv[1:]
folder = snapshot_download(repository, allow_patterns=paths)
# transformers and diffusers ask for one file at a time, which takes another path through the cache.
assert hf_hub_download(repository, "config.json").startswith(folder)
assert not scan_cache_dir().warnings
print(folder)
