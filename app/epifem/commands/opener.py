"""`epifem.open`, which is for Python alone: the result that a folder holds."""

import os
from pathlib import Path
from typing import Any


def open(folder: str | os.PathLike[str]) -> Any:
    """Read a results folder, without solving anything. It is not collective.

    Args:
        folder: The folder of any command. The files that its study names are not needed.

    Returns:
        The same kind of result as the command returned. Its fields are read when they are asked
        for. A run or a sweep that was cut short has what it had written, and a warning.

    Raises:
        StudyError: If the folder holds no results, or they are damaged.
    """
    from epifem.output.opening import open_folder  # imports the solvers

    return open_folder(Path(folder))
