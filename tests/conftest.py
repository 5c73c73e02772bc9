"""Fixtures that the tests of the examples and of the benchmarks share."""

import gzip

import numpy as np
import pytest
from PIL import Image
from skimage import data, transform


@pytest.fixture(scope="session")
def data_folder(tmp_path_factory):
    """Enlarged digits in the four files of Fashion-MNIST, and one pair of a noisy and a clean photograph."""
    folder, digits = tmp_path_factory.mktemp("data"), pytest.importorskip("sklearn.datasets").load_digits()
    images = transform.resize(15 * digits.images, (len(digits.images), 28, 28), order=0).astype(np.uint8)
    for split, count in {"train": 60_000, "t10k": 10_000}.items():
        rows = np.arange(count) % len(images)
        contents = {"images-idx3": (16, images[rows]), "labels-idx1": (8, digits.target[rows].astype(np.uint8))}
        for name, (header, values) in contents.items():
            (folder / f"{split}-{name}-ubyte.gz").write_bytes(gzip.compress(bytes(header) + values.tobytes(), 1))
    clean = data.astronaut()[100:132, 200:232]
    noisy = np.random.default_rng(0).normal(clean, 10).clip(0, 255).astype(np.uint8)
    Image.fromarray(clean).save(folder / "1_clean.png")
    Image.fromarray(noisy).save(folder / "1_noisy.png")
    return folder
