"""Where solution files go, and how they get there without damage to another file."""

import os
from pathlib import Path

from jaxcone.io.source import COMPRESSORS


def destinations(files: list[str], target: str | None) -> dict[str, Path]:
    """The solution file of each input. Raises before any solving if one would replace an input or another's."""
    if target is None:
        return {}
    folder = Path(target)
    if len(files) == 1 and not folder.is_dir() and not target.endswith(("/", os.sep)):
        folder, paths = folder.parent, {files[0]: folder}
    else:
        paths = {file: folder / f"{_stem(file)}.sol" for file in files}
    taken = {_identity(Path(file)): f"the input {file}" for file in files}
    for file, path in paths.items():
        if _identity(path) in taken:
            raise ValueError(f"--solution: {path} would replace {taken[_identity(path)]}")
        taken[_identity(path)] = f"the solution of {file}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--solution: cannot make the folder {folder}: {error.strerror}") from None
    return paths


def write(path: Path, text: str) -> None:
    """Write `text`. An earlier file is replaced only by a complete one."""
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            path.write_text(text, "utf-8")
            return
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            draft.write_text(text, "utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


def _stem(file: str) -> str:
    path = Path(file)
    return Path(path.stem).stem if path.suffix.lower() in COMPRESSORS else path.stem


def _identity(path: Path) -> object:
    """A key that is equal for two names of one file."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
