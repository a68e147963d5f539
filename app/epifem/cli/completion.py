"""What the shell offers for an argument when Tab is pressed."""

import glob
import os

from epifem.study import library


def models(incomplete: str) -> list[str]:
    """The library's models that start so."""
    return [name for name in library.names() if name.startswith(incomplete)]


def studies(incomplete: str) -> list[str]:
    """Models, study files and folders. With no model to offer, the shell completes the path."""
    if not (names := models(incomplete)):
        return []
    paths = sorted(glob.glob(glob.escape(incomplete) + "*"))
    folders = [path + "/" for path in paths if os.path.isdir(path)]
    return names + [path for path in paths if path.endswith(".toml")] + folders
