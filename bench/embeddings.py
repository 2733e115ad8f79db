"""Real dense rows: sentence embeddings, images and token embeddings, each scaled to length 1."""

import gzip
import logging
import os
import re
from functools import cache
from pathlib import Path

import numpy as np

from bench.corpora import HELP, MissingDataError, find, news20_texts

# Each set, with the numbers of clusters that the benchmarks ask for.
CASES = [("minilm", 20), ("minilm", 256), ("fashion", 10), ("fashion", 100), ("tokens", 1000)]


def _minilm(name: str = "x") -> np.ndarray:
    if (path := find("news20-minilm.npz")) is None:
        raise MissingDataError(f"news20-minilm.npz is not in VMFJAX_DATA. {HELP}")
    with np.load(path) as archive:
        return archive[name]


def _idx(name: str, header: int) -> np.ndarray:
    folder = Path(os.environ.get("VMFJAX_FASHION", "/usr/share/datasets/fashion-mnist"))
    paths = [folder / f"{part}-{name}-ubyte.gz" for part in ("train", "t10k")]
    if not all(path.is_file() for path in paths):
        raise MissingDataError(f"Set VMFJAX_FASHION to the folder of Fashion-MNIST. {HELP}")
    parts = [np.frombuffer(gzip.decompress(p.read_bytes()), np.uint8, offset=header) for p in paths]
    return np.concatenate(parts)


def _fashion() -> np.ndarray:
    return _idx("images-idx3", 16).reshape(-1, 784)


def _tokens() -> np.ndarray:
    import wordllama
    from safetensors.numpy import load_file

    path = Path(wordllama.__file__).with_name("weights") / "l2_supercat_256.safetensors"
    return load_file(path)["embedding.weight"]


def _sentences() -> np.ndarray:
    """The first 200,000 distinct sentences of 26 to 399 characters in news20, by WordLlama."""
    import wordllama

    parts = (
        s for text in news20_texts() for s in re.split(r"(?<=[.!?])\s+", " ".join(text.split()))
    )
    sentences = list(dict.fromkeys(s for s in parts if 26 <= len(s) < 400))[:200_000]
    model = wordllama.WordLlama.load(
        cache_dir=Path(wordllama.__file__).parent, disable_download=True
    )
    logging.getLogger().setLevel(logging.WARNING)  # WordLlama lowers it.
    return model.embed(sentences)


@cache
def load(name: str) -> np.ndarray:
    sources = {"minilm": _minilm, "fashion": _fashion, "tokens": _tokens, "sentences": _sentences}
    x = sources[name]().astype(np.float32)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@cache
def labels(name: str) -> np.ndarray:
    """The newsgroups of "minilm", or the classes of "fashion"."""
    given = _minilm("labels") if name == "minilm" else _idx("labels-idx1", 8)
    return np.unique(given, return_inverse=True)[1]
