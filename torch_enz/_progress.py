"""The one rule by which every long call shows its progress."""

from tqdm.auto import tqdm

_LONG = 5.0  # seconds


def progress_bar(progress: bool | None, name: str, unit: str, total: int | None = None) -> tqdm:
    """A bar on standard error. For ``None`` it appears only in a terminal, once the call has proved to be long."""
    shown = {"disable": None, "delay": _LONG} if progress is None else {"disable": not progress}
    return tqdm(total=total, desc=name, unit=f" {unit}", leave=False, **shown)
