"""Errors, as one line each."""

import sys
from pathlib import Path

from tqdm import tqdm


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def complain(error: BaseException, path: Path | None = None) -> None:
    cause = first_line(error)
    if isinstance(error, OSError) and error.strerror:
        named = error.filename and str(error.filename) != str(path)
        cause = f"{error.filename}: {error.strerror}" if named else error.strerror
    tqdm.write(f"torch-enz: {path}: {cause}" if path else f"torch-enz: {cause}", file=sys.stderr)
