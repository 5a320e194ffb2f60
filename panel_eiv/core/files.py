"""Writing files whole or not at all, and loading optional packages."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from panel_eiv.core.errors import DataError, PanelEIVError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(target: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``target`` once the block ends without an error."""
    target = Path(target)
    scratch = target.with_name(f".{target.stem}-{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Choose a file in a folder that you can write to."
        ) from error


def file_sha256(path: PathLike) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise PanelEIVError(
            f"{purpose} needs the package '{module}'. "
            f"Install it with: pip install 'panel-eiv[{extra}]'"
        ) from error


def write_file(path: PathLike, content: str | bytes) -> None:
    """Text goes as UTF-8, with the same line ends on every system."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
