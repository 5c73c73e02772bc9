"""What the command prints: results and errors, as one line each."""

import sys
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from ..training._report import printable


def say(*lines: str, stream: TextIO | None = None) -> None:
    """Print lines that may hold any name. What the console cannot show, or would obey, becomes an escape."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for line in lines:
        tqdm.write(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def complain(error: BaseException, path: Path | None = None) -> None:
    cause = str(error) if type(error) is ValueError else first_line(error)  # ours may quote a name with a line break
    if isinstance(error, OSError) and error.strerror:
        named = error.filename and str(error.filename) != str(path)
        cause = f"{error.filename}: {error.strerror}" if named else error.strerror
    say(f"torch-enz: {path}: {cause}" if path else f"torch-enz: {cause}", stream=sys.stderr)
