"""Section 2.2: the spectral energy of each topic's TF-IDF matrix. By default 20 Newsgroups, which is downloaded."""

import codecs
import sys
import unicodedata
from pathlib import Path

from common import panels, parser, save
from sklearn.datasets import fetch_20newsgroups
from sklearn.feature_extraction.text import TfidfVectorizer
from tqdm import tqdm

import torch_enz as te

MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def read(path, encoding):
    content = path.read_bytes()
    encoding = next((name for marks, name in MARKS.items() if content.startswith(marks)), encoding)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        text = None
    if text is None or "\0" in text:
        sys.exit(f"{path} is not {encoding} text: name its encoding, such as --encoding latin-1")
    return unicodedata.normalize("NFKC", text)


def from_folders(corpus, encoding):
    topics = {
        folder.name: [read(path, encoding) for path in sorted(folder.rglob("[!.]*")) if path.is_file()]
        for folder in sorted(corpus.glob("[!.]*"))
        if folder.is_dir()
    }
    if not topics or min(map(len, topics.values())) < 2:
        sys.exit(f"{corpus} must hold a folder for each topic, each with two or more text files")
    return topics


def newsgroups():
    try:
        news = fetch_20newsgroups(subset="all", remove=("headers", "footers", "quotes"))
    except OSError as error:
        sys.exit(f"20 Newsgroups could not be fetched ({error}): pass --corpus DIR")
    return {name: [d for d, t in zip(news.data, news.target) if t == i] for i, name in enumerate(news.target_names)}


flags = parser(__doc__)
flags.add_argument("--corpus", type=Path, help="a folder with a folder of text files for each topic")
flags.add_argument("--encoding", default="utf-8", help="of the files that have no byte-order mark")
args = flags.parse_args()
topics = from_folders(args.corpus, args.encoding) if args.corpus else newsgroups()

spectra, lines = [], []
for name, documents in tqdm(topics.items()):
    vectorizer = TfidfVectorizer(ngram_range=(1, 2), norm=None, max_features=50_000)
    matrix = vectorizer.fit_transform(documents[: 40 if args.quick else None])
    spectra.append(te.analysis.spectral_energy(matrix))
    lines.append(f"{name}: {matrix.shape[0]} documents, {matrix.shape[1]} terms, ENZ {te.enz(spectra[-1]):.1f}")
print(*lines, sep="\n")

figure, ax = panels(1, 1, 6, 4)
te.plots.plot_decay(te.analysis.decay_profile(spectra, relative=False), ax)
ax.set(
    ylabel="σₖ² / σ₁²", title=f"{args.corpus.resolve().name if args.corpus else '20 Newsgroups'}: {len(topics)} topics"
)
save(figure, args.output)
