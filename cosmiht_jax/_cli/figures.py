"""Figures for files, made without a display."""

from pathlib import Path
from typing import Any

from .._io.atomic import atomic_write, check_destination
from .._support.checks import import_extra


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def check_picture(path: Path) -> None:
    """Fail before the work if the picture could not be written after it."""
    check_destination(path)
    if path.suffix[1:].lower() not in new_figure(1, 1).canvas.get_supported_filetypes():
        raise ValueError(f"{path} is not a picture's name. End it with .png, .pdf or .svg.")


def save_figure(figure: Any, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)
