"""The paper's four document sets, as tf-idf features.

The files are looked for in the folder named by VMFJAX_DATA; docs/benchmarks.md says where to
get them.
"""

import bz2
import gzip
import json
import lzma
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import fetch_20newsgroups
from sklearn.feature_extraction.text import TfidfVectorizer

NAMES = ("classic3", "classic300", "news20", "news20-small")
SUBSAMPLED = ("classic300", "news20-small")
_MIN_DOCUMENTS = {"classic3": 7, "classic300": 2, "news20": 6, "news20-small": 2}
_OPENERS = {"": open, ".xz": lzma.open, ".gz": gzip.open, ".bz2": bz2.open}
# File name, and the fields of a record that make up its text.
_COLLECTIONS = {"MED.ALL": "W", "CISI.ALL": "TW", "cran.all.1400": "W"}
HELP = 'See "Getting the corpora" in docs/benchmarks.md.'

Documents = tuple[list[str], list[str]]


class MissingDataError(FileNotFoundError):
    """A corpus file is absent; the message says what to get."""


class Corpus(NamedTuple):
    x: csr_matrix
    labels: np.ndarray
    words: np.ndarray

    @property
    def n_classes(self) -> int:
        return len(np.unique(self.labels))


def _folder() -> Path:
    if not os.environ.get("VMFJAX_DATA"):
        raise MissingDataError(f"Set VMFJAX_DATA to the folder that holds the corpora. {HELP}")
    return Path(os.environ["VMFJAX_DATA"]).expanduser()


def find(name: str) -> Path | None:
    """The file of this name at any depth of the folder."""
    files = {path.name.lower(): path for path in sorted(_folder().rglob("*")) if path.is_file()}
    return files.get(name.lower())


def _read(name: str) -> str | None:
    """The text of a file, plain or compressed, or None."""
    for suffix, opener in _OPENERS.items():
        if path := find(name + suffix):
            with opener(path, "rb") as file:
                data = file.read()
            wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
            try:
                return data.decode("utf-16" if wide else "utf-8-sig")
            except UnicodeDecodeError as error:
                raise ValueError(f"{path} is not UTF-8 text ({error}).") from None
    return None


def _require(name: str, what: str) -> str:
    text = _read(name)
    if text is None:
        raise MissingDataError(f"{name} is not in {_folder()}. Get {what}. {HELP}")
    return text


def parse_smart(text: str, fields: str) -> list[str]:
    """The chosen fields of each record of a collection in SMART format."""
    records: list[list[str]] = []
    field = None
    for line in text.splitlines():
        if re.fullmatch(r"\.I\s+\d+\s*", line):
            records.append([])
            field = None
        elif records and re.fullmatch(r"\.[A-Z]\s*", line):
            field = line[1]
        elif field and field in fields:
            records[-1].append(line)
    if not records:
        raise ValueError("Not a collection in SMART format: no line like '.I 1' was found.")
    return ["\n".join(lines) for lines in records]


def _parse_jsonl(text: str) -> Documents:
    records = [json.loads(line) for line in text.split("\n") if line.strip()]
    return [r["text"] for r in records], [str(r["label"]) for r in records]


def _classic3() -> Documents:
    if _read("MED.ALL") is None and (text := _read("classic3.jsonl")):
        return _parse_jsonl(text)
    texts, labels = [], []
    for name, fields in _COLLECTIONS.items():
        what = "the MEDLINE, CISI and Cranfield test collections"
        records = parse_smart(_require(name, what), fields)
        texts += records
        labels += [name] * len(records)
    return texts, labels


def _news20() -> Documents:
    if text := _read("news20.jsonl"):
        return _parse_jsonl(text)
    try:
        news = fetch_20newsgroups(subset="all", remove=("headers",))
    except OSError as error:
        raise MissingDataError(
            f"news20.jsonl is not in {_folder()}, and scikit-learn could not download "
            f"20 Newsgroups ({error}). {HELP}"
        ) from error
    return news.data, [news.target_names[i] for i in news.target]


def news20_texts() -> list[str]:
    return _news20()[0]


@cache
def load(name: str, subsample_seed: int = 0) -> Corpus:
    """One of `NAMES`. The small sets draw 100 documents a class with `subsample_seed`."""
    stop_list = _require("smart-stopwords.txt", "the SMART stop list, one word a line")
    texts, names = _classic3() if name.startswith("classic") else _news20()
    labels = np.unique(names, return_inverse=True)[1]
    if name in SUBSAMPLED:
        rng = np.random.default_rng(subsample_seed)
        long_enough = np.array([len(text) >= 20 for text in texts])
        pools = [np.flatnonzero((labels == k) & long_enough) for k in np.unique(labels)]
        chosen = np.concatenate([rng.choice(pool, 100, replace=False) for pool in pools])
        texts, labels = [texts[i] for i in chosen], labels[chosen]
    vectorizer = TfidfVectorizer(
        stop_words=sorted(set(TfidfVectorizer().build_analyzer()(stop_list))),
        min_df=_MIN_DOCUMENTS[name],
        max_df=0.15,
        dtype=np.float32,
    )
    x = vectorizer.fit_transform(texts)
    kept = x.getnnz(axis=1) > 0
    return Corpus(x[kept], labels[kept], vectorizer.get_feature_names_out())


def run(main: Callable[[], None]) -> None:
    """Run a command, ending with a plain message if a corpus is missing."""
    try:
        main()
    except MissingDataError as error:
        raise SystemExit(str(error)) from None
