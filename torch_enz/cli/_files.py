"""Which file is written for which, and writing it whole or not at all."""

import os
import secrets
from pathlib import Path
from typing import NamedTuple

from ._console import complain
from ._images import is_image_name


class Job(NamedTuple):
    source: Path
    name: Path  # within the input folder, or the file's own
    target: Path


def plan(inputs: list[Path], output: str) -> list[Job]:
    """A folder stands for the images in and below it, whose places the output folder keeps."""
    path = Path(output)
    named = []
    for source in inputs:
        named += _images_in(source, path) if source.is_dir() else [(source, Path(source.name))]
    if not (path.is_dir() or output.endswith(("/", "\\")) or not path.suffix):
        if len(inputs) == 1 and not inputs[0].is_dir():
            return [Job(*named[0], path)]
        if is_image_name(path) or path.exists():
            raise ValueError(f"with a folder or several inputs, -o must be a folder, got {output}")
    return [Job(source, name, path / name) for source, name in named]


def _images_in(folder: Path, output: Path) -> list[tuple[Path, Path]]:
    """Whatever is left out is named on standard error, except the folder of earlier results."""
    found = []
    for parent, folders, files in os.walk(folder, onerror=complain):
        for path in sorted(Path(parent, name) for name in (*folders, *files)):
            reason = _reason_to_skip(path)
            if reason:
                complain(Warning(f"skipped: {reason}"), path)
            if path.name in folders and (reason or path.resolve() == output.resolve()):
                folders.remove(path.name)
            elif not reason and not path.is_dir():
                found.append((path, path.relative_to(folder)))
    if not found:
        raise ValueError(f"the folder {folder} holds no image")
    return sorted(found)


def _reason_to_skip(path: Path) -> str | None:
    if path.name.startswith("."):
        return "it is hidden"
    if path.is_dir():
        return "it is a link to a folder; give it as an input" if path.is_symlink() else None
    if path.exists() and not path.is_file():
        return "it is not a regular file"
    return None if is_image_name(path) else "its suffix is not an image format's; if it is an image, denoise it alone"


def identity(path: Path) -> object:
    """The same for all names of one file, through links and in any letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.absolute()
    return status.st_dev, status.st_ino


def write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
