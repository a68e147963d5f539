"""The line on which each key of a TOML text stands, which tomllib does not report."""

import tomllib
from collections.abc import Iterator
from typing import Any

type Key = tuple[str | int, ...]


def key_lines(text: str) -> dict[Key, int]:
    """The first line that mentions each key or table of a valid TOML text."""
    lines: dict[Key, int] = {}
    table: Key = ()
    for number, statement, content in _statements(text):
        paths = list(_paths(content))
        if statement.lstrip().startswith("["):
            table = paths[-1]
            if statement.lstrip().startswith("[["):
                count = sum(len(key) == len(table) + 1 and key[:-1] == table for key in lines)
                table = (*table, count)
            paths.append(table)
        else:
            paths = [table + path for path in paths]
        for path in paths:
            lines.setdefault(path, number)
    return lines


def _statements(text: str) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each header or assignment, which is the shortest run of lines that parses alone."""
    statement, first = "", 1
    for number, line in enumerate(text.split("\n"), start=1):
        continued = bool(statement)
        statement += line + "\n"
        if continued and line.rstrip().endswith(",") and "#" not in line:
            continue  # inside a long list
        try:
            content = tomllib.loads(statement)
        except tomllib.TOMLDecodeError:
            continue
        yield first, statement, content
        statement, first = "", number + 1


def _paths(content: dict[str, Any]) -> Iterator[Key]:
    for name, value in content.items():
        yield (name,)
        if isinstance(value, dict):
            yield from ((name, *path) for path in _paths(value))
