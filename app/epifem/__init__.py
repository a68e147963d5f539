"""Spatial epidemic models on growing habitats.

The names in `__all__` are the whole public API. They are imported on first use, since the
solvers take a second to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epifem.errors import EpifemError, EpifemWarning, MachineError, NumericalError, StudyError
from epifem.version import __version__

if TYPE_CHECKING:
    from epifem.api import (
        check,
        critical,
        mesh,
        models,
        new,
        r0,
        report,
        run,
        schema,
        speed,
        steady,
        sweep,
    )
    from epifem.papers.reproduce import reproduce
    from epifem.study.study import Study, load

__all__ = [
    "EpifemError",
    "EpifemWarning",
    "MachineError",
    "NumericalError",
    "Study",
    "StudyError",
    "__version__",
    "check",
    "critical",
    "load",
    "mesh",
    "models",
    "new",
    "r0",
    "report",
    "reproduce",
    "run",
    "schema",
    "speed",
    "steady",
    "sweep",
]
_HOMES = {"Study": "study.study", "load": "study.study", "reproduce": "papers.reproduce"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'epifem' has no attribute {name!r}")
    return getattr(import_module(f"epifem.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
