"""The library of models: each is a complete study in a TOML file beside this one."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The models' names."""
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """A model's study file."""
    return _FOLDER / f"{name}.toml"
