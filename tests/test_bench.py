"""The benchmarks' corpus reader and resumable table, on small files made here."""

import gzip
import lzma

import numpy as np
import pytest

from bench import corpora, figure3


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("VMFJAX_DATA", str(tmp_path))
    corpora.load.cache_clear()
    yield tmp_path
    corpora.load.cache_clear()


def collection(topic):
    record = ".I {i}\r\n.T\r\ntitle{t}w{j}\r\n.A\r\nauthor{j}\r\n.W\r\nthe word{t}w{j} also{j}\r\n"
    return "".join(record.format(i=i + 1, t=topic, j=i % 3) for i in range(21)).encode()


def test_smart_collections_plain_or_compressed(folder):
    with pytest.raises(corpora.MissingDataError, match="SMART stop list"):
        corpora.load("classic3")
    (folder / "smart-stopwords.txt").write_text("the\n")
    (folder / "MED.ALL").write_bytes(collection(0))
    (folder / "deeper").mkdir()
    (folder / "deeper/CISI.ALL.xz").write_bytes(lzma.compress(collection(1)))
    with pytest.raises(corpora.MissingDataError, match=r"cran\.all\.1400 is not in"):
        corpora.load("classic3")
    (folder / "cran.all.1400.gz").write_bytes(gzip.compress(collection(2)))
    corpus = corpora.load("classic3")
    bodies = {f"word{t}w{j}" for t in range(3) for j in range(3)}
    assert set(corpus.words) == bodies | {f"title1w{j}" for j in range(3)}
    assert np.bincount(corpus.labels).tolist() == [21, 21, 21]


def test_news20_says_what_to_get(folder, monkeypatch):
    def offline(**_):
        raise OSError("no network")

    monkeypatch.setattr(corpora, "fetch_20newsgroups", offline)
    (folder / "smart-stopwords.txt").write_text("the\n")
    with pytest.raises(corpora.MissingDataError, match=r"news20\.jsonl is not in"):
        corpora.load("news20")


def test_figure3_resumes_after_a_torn_line(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    cells = [figure3.Cell("classic3", "soft_bregman", "1", k) for k in (2, 3)]
    header = ",".join(figure3.COLUMNS)
    path.write_text(
        f"{header}\nclassic3,soft_bregman,1,2,0.5,0.1\nclassic3,soft_bregman,1,3,0.9,0."
    )
    monkeypatch.setattr(corpora, "load", lambda _: corpora.Corpus(None, None, None))
    monkeypatch.setattr(figure3, "score", lambda *_: (0.75, 0.25))
    assert figure3.fill(path, cells) == {cells[0]: (0.5, 0.1), cells[1]: (0.75, 0.25)}
