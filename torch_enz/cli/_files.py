"""Which file is written for which."""

from pathlib import Path
from typing import NamedTuple

from ._images import is_image_name


class Job(NamedTuple):
    source: Path
    name: Path  # within the input folder, or the file's own
    target: Path


def plan(inputs: list[Path], output: str) -> list[Job]:
    """A folder stands for the images in and below it, whose places the output folder keeps."""
    path, named = Path(output), []
    for source in inputs:
        named += _images_in(source, path) if source.is_dir() else [(source, Path(source.name))]
    if not (path.is_dir() or output.endswith(("/", "\\")) or not path.suffix):
        if len(inputs) == 1 and not inputs[0].is_dir():
            return [Job(*named[0], path)]
        if is_image_name(path) or path.exists():
            raise ValueError(f"with a folder or several inputs, -o must be a folder, got {output}")
    return [Job(source, name, path / name) for source, name in named]


def _images_in(folder: Path, output: Path) -> list[tuple[Path, Path]]:
    """Not hidden ones, and not earlier results."""
    results = output.resolve() if folder.resolve() in output.resolve().parents else None
    found = [
        (path, path.relative_to(folder))
        for path in sorted(folder.rglob("*"))
        if is_image_name(path) and not path.is_dir() and results not in path.resolve().parents
    ]
    found = [(path, name) for path, name in found if not any(part.startswith(".") for part in name.parts)]
    if not found:
        raise ValueError(f"the folder {folder} holds no image")
    return found


def identity(path: Path) -> object:
    """The same for all names of one file, through links and in any letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.absolute()
    return status.st_dev, status.st_ino
