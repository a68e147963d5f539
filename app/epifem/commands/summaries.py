"""The pieces from which a command's printed summary is put together."""

from collections.abc import Mapping

_MOST_PRINTED = 12  # probes or regions; more would not fit a screen, and are left to the files


def lines(*parts: str) -> str:
    """Join some `parts` as lines, leaving out those that are empty."""
    return "\n".join(part for part in parts if part)


def rounded(value: float | str | None) -> str:
    """Write a `value` to six significant digits, or "none". A word stays as it is."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return "none" if value is None else f"{value:.6g}"


def table(columns: Mapping[str, Mapping[str, float | None]], corner: str = "") -> str:
    """Lay out `columns` of named values under their headings, or return "" if there are no rows.

    The rows are the names in the first column, and `corner` is the heading of those names.
    """
    names = list(next(iter(columns.values())))
    if not names:
        return ""
    rows = [[corner, *columns]]
    for name in names:
        cells = [rounded(values[name]) if name in values else "" for values in columns.values()]
        rows.append([name, *cells])
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([f"  {name:{name_width}}", *map(str.rjust, cells, widths)])
        for name, *cells in rows
    )


def few[T](named: Mapping[str, T]) -> Mapping[str, T]:
    """Return some `named` values if they are few enough to print, or else none."""
    return named if len(named) <= _MOST_PRINTED else {}


def at_probes[T](probes: Mapping[str, T]) -> dict[str, T]:
    """Return the densities at some `probes` under their headings, if they are few enough."""
    return {f"density at {name}": values for name, values in few(probes).items()}


def unprinted(named: Mapping[str, object] | None, what: str) -> str:
    """Say where some `named` values are if they are too many to print. `what` names them all."""
    return f"--json gives the {len(named)} {what}." if named and not few(named) else ""


def extent(name: str, values: Mapping[str, float | None] | None) -> str:
    """Write the `values` of a habitat or a range under its `name`, or "" if there are none."""
    if not values:
        return ""
    known = (f"{key} {rounded(value)}" for key, value in values.items() if value is not None)
    return f"{name}: {', '.join(known)}"


def error_estimate(error: float | None) -> str:
    """State an estimated relative `error`, or say why there is none."""
    if error is None:
        return "No error estimate, since the mesh was given; --accuracy makes one."
    return f"Estimated relative error {error:.1e}."


def whereabouts(folder: str | None, has_fields: bool = False) -> str:
    """Name the results `folder`, if there is one, and the file to open if it `has_fields`."""
    if folder is None:
        return ""
    if has_fields:
        return f"Results are in {folder}; open fields.pvd in ParaView."
    return f"Results are in {folder}."
