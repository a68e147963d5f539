"""What every command's result has in common."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A value whose attributes are the fields of the command's JSON.

    Members with `repr=False` are for Python alone.
    """

    folder: str | None = None
    warnings: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The JSON object."""
        shown = [item.name for item in fields(self) if item.repr]
        own = {name: getattr(self, name) for name in shown[2:]}
        return own | {"folder": self.folder, "warnings": list(self.warnings)}
