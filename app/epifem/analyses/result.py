"""What every command's result has in common."""

from dataclasses import Field, dataclass, field, fields
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A value whose attributes are the fields of the command's JSON.

    Members with `repr=False` are for Python alone. Those with the metadata "optional" are in the
    JSON only when they apply.
    """

    folder: str | None = None
    warnings: tuple[str, ...] = ()
    report: str | None = field(default=None, metadata={"optional": True})

    def as_dict(self) -> dict[str, Any]:
        """The JSON object."""
        shown = [item.name for item in fields(self) if item.repr and not self._leaves_out(item)]
        common = [item.name for item in fields(Result)]
        shown.sort(key=common.__contains__)
        return {name: getattr(self, name) for name in shown} | {"warnings": list(self.warnings)}

    def _leaves_out(self, item: Field[Any]) -> bool:
        return "optional" in item.metadata and getattr(self, item.name) is None
