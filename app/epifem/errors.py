"""The ways in which a command fails, each with its exit status."""

import difflib
import errno
from collections.abc import Iterable


class EpifemError(Exception):
    """A failure with a message for the user. It is raised on all ranks together."""

    status = 1


class MachineError(EpifemError):
    """The machine let us down: a full disk, a read-only folder, no compiler."""


class StudyError(EpifemError):
    """Bad input. The message names the file, the key and the fix."""

    status = 2


class NumericalError(EpifemError):
    """A solve did not converge. `time` is the simulated time at which it stopped, if it has one."""

    status = 3

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class Interrupted(KeyboardInterrupt):
    """A signal has stopped a run, whose state is saved. It is raised on all ranks together."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.status = 128 + signal


class EpifemWarning(UserWarning):
    """Something that the user should know about a result."""


_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room, or write elsewhere."),
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EROFS), "Use a folder that you may write to."
    ),
}


def explained(error: BaseException) -> EpifemError:
    """Any failure as one of ours, with a message of one line."""
    if isinstance(error, EpifemError):
        return error
    detail = (str(error).strip().splitlines() or [""])[-1]
    ours: EpifemError
    if isinstance(error, OSError):
        remedy = _REMEDIES.get(error.errno or 0, "")
        ours = MachineError(
            f"{error.filename or 'A file'}: {error.strerror or detail}. {remedy}".strip()
        )
    elif isinstance(error, MemoryError) or "Out of memory" in str(error):  # PETSc's words
        ours = MachineError("The machine ran out of memory. Use a coarser mesh, or more machines.")
    else:
        kind = type(error).__name__
        ours = EpifemError(f"epifem failed unexpectedly ({kind}: {detail}). --debug shows where.")
    ours.__cause__ = error
    return ours


def suggestion(name: str, valid: Iterable[str], noun: str = "names") -> str:
    """A sentence that offers the valid name nearest to a wrong one, or else lists them."""
    names = list(valid)
    by_lowercase = {candidate.lower(): candidate for candidate in reversed(names)}
    close = difflib.get_close_matches(name[:100].lower(), by_lowercase, n=1)
    if close:
        return f'Did you mean "{by_lowercase[close[0]]}"?'
    if not names:
        return f"There are no {noun}."
    return f"The {noun} are: {', '.join(names[:30])}{', …' * (len(names) > 30)}."
