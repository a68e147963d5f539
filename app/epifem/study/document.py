"""A study as it was written: layers of TOML, merged, with the origin of every key."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from epifem.errors import StudyError, suggestion
from epifem.study import library
from epifem.study.lines import Key, key_lines
from epifem.study.schema import KEY_NAMES, StudyFile

type Table = dict[str, Any]

MAX_BYTES = 10_000_000
MAX_USES = 20


@dataclass(frozen=True)
class Layer:
    """One source of keys: a file, a dict or a set of overrides. Paths are relative to `folder`."""

    name: str
    content: Table
    folder: Path
    text: str = ""

    def place(self, key: Key) -> str:
        """The file and line of a key, or of the nearest table that would hold it."""
        lines = key_lines(self.text)
        known = (lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines)
        return f"{self.name}:{line}" if (line := next(known, None)) else self.name

    def depth(self, key: Key) -> int:
        """How many of the key's leading parts this layer has."""
        value: Any = self.content
        for depth, part in enumerate(key):
            if isinstance(value, list):
                break
            if not isinstance(value, dict) or part not in value:
                return depth
            value = value[part]
        return len(key)


@dataclass(frozen=True)
class Document:
    """Layers, of which the later override the earlier. `name` is that of the user's own."""

    name: str
    layers: tuple[Layer, ...]

    @cached_property
    def content(self) -> Table:
        """The merged keys."""
        merged: Table = reduce(_override, (layer.content for layer in self.layers), {})
        return merged

    def origin(self, key: Key) -> Layer:
        """The layer that gave a key its value."""
        own = [layer for layer in self.layers if layer.name == self.name]
        giving = [layer for layer in self.layers if layer.depth(key) == len(key)]
        return (giving or own)[-1]

    def error(self, key: Key, problem: str) -> StudyError:
        """An error about a key. `problem` continues a sentence whose subject is the key."""
        return StudyError(f"{self.origin(key).place(key)}: {dotted(key)} {problem}")

    def path(self, key: Key, written: str) -> Path:
        """Where a path points, given the key that holds it."""
        return _locate(self.origin(key).folder, written)

    def with_values(self, values: Mapping[str, Any], source: str) -> "Document":
        """The document with parameters or dotted keys set."""
        tables: list[Table] = [{}]
        for name, value in values.items():
            *path, last = self.key(name, source, value)
            for depth in range(1, len(path) + 1):  # a list is replaced whole, by a changed copy
                items = _at(tables[-1], path[:depth]) or _at(self.content, path[:depth])
                if isinstance(items, list):
                    value = _with_item(items, [*path[depth:], last], value, f"{source}: {name}")
                    *path, last = path[:depth]
                    break
            if Layer("", tables[-1], Path()).depth((*path, last)) > _tables(tables[-1], path):
                tables.append({})  # it reaches into a value that was just set, so it comes after
            table = reduce(lambda inner, part: inner.setdefault(part, {}), path, tables[-1])
            table[last] = _plain(value)
        added = (Layer(source, table, Path.cwd()) for table in tables)
        layers = tuple(layer for own in added for layer in _with_used(own, ()))
        return Document(self.name, self.layers + layers)

    def key(self, name: str, source: str, value: Any = 0) -> list[str]:
        """The path of a dotted key, or of the parameter that a bare name means."""
        if "." in name:
            return [
                part.strip().strip("\"'") for part in re.sub(r"\[(\d+)]", r".\1", name).split(".")
            ]
        parameters = self.content.get("parameters", {})
        is_section = name in StudyFile.model_fields
        if name in parameters and not (is_section and isinstance(value, bool | dict)):
            return ["parameters", name]
        if is_section:
            return [name]
        raise StudyError(
            f'{source}: "{name}" is not a parameter of {self.name}. '
            f"{suggestion(name, parameters, 'parameters')} To add it, set parameters.{name}."
        )


def dotted(key: Key) -> str:
    """A key as the user would write it."""
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in key).removeprefix(".")


def read_value(text: str) -> Any:
    """A value from the command line: TOML, or failing that a formula."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def read(source: str | Path | Mapping[str, Any]) -> Document:
    """The document of a study file, a library model's name, or a dict of the file's shape."""
    if isinstance(source, Mapping):
        own = Layer("study", _plain(source), Path.cwd())
    elif not Path(source).is_file() and str(source) in library.names():
        own = _read_file(library.path(str(source)))
    elif not Path(source).exists():
        hint = suggestion(str(source), library.names(), "library's models")
        raise StudyError(f"{source}: there is no such study file or library model. {hint}")
    else:
        own = _read_file(Path(source))
    return Document(own.name, _with_used(own, ()))


def _read_file(path: Path) -> Layer:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(f"{path}: cannot be read as a study file: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise StudyError(f"{path}: is over {MAX_BYTES // 10**6} MB, too large for a study file.")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise StudyError(f"{path}:{line}: is not UTF-8 text. Save the file as UTF-8.") from None
    text = re.sub(r"\r\n?", "\n", text)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, text, str(error)) from None
    except RecursionError:
        raise StudyError(f"{path}: is nested too deeply to be a study file.") from None
    return Layer(str(path), content, path.absolute().parent, text)


def _syntax_error(path: Path, text: str, report: str) -> StudyError:
    lines = text.rstrip().split("\n")
    found = re.search(r"at line (\d+)", report)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    if re.search("overwrite|twice", report):
        fix = "Give each key and each section once."
    elif re.search("[“”‘’]", line):
        fix = 'Use straight quotes: ".'
    elif re.search("[\u00a0\u2000-\u200b]", line):
        fix = "It holds a no-break or invisible space. Retype its spaces."
    elif not line.partition("=")[0].isascii():
        fix = 'A key with letters such as β goes in quotes: "β" = 0.3.'
    else:
        fix = 'Write key = value, with decimals as 0.5 and formulas in quotes: rate = "-k*I".'
    problem = report.partition(" (at ")[0].lower()
    return StudyError(f"{path}:{number}: `{line[:80]}` is not valid TOML ({problem}). {fix}")


def _with_used(layer: Layer, users: tuple[str, ...]) -> tuple[Layer, ...]:
    """A layer, after those that it names in `model.use`."""
    section = layer.content.get("model")
    used = section.get("use") if isinstance(section, dict) else None
    if not isinstance(used, str):
        return (layer,)
    place = f"{layer.place(('model', 'use'))}: model.use"
    path = library.path(used) if used in library.names() else _locate(layer.folder, used)
    if not path.is_file():
        hint = suggestion(used, library.names(), "library's models")
        raise StudyError(f'{place} names "{used}", which is no library model or file. {hint}')
    if str(path) in users or len(users) >= MAX_USES:
        raise StudyError(
            f'{place} names "{used}", which leads back to itself or through more than '
            f"{MAX_USES} files. Remove one `use`."
        )
    return (*_with_used(_read_file(path), (*users, str(path))), layer)


def _locate(folder: Path, written: str) -> Path:
    return (folder / Path(written.replace("\0", "")).expanduser()).resolve()


def _override(base: Table, top: Table) -> Table:
    domain, output = top.get("domain"), top.get("output")
    displaced: Table = {"output": {}}
    if isinstance(domain, dict) and {"shape", "file"} & domain.keys():
        displaced = {"domain": False, "output": {"probes": False}}
    if isinstance(output, dict) and {"every", "times"} & output.keys():
        displaced["output"] |= {"every": False, "times": False}
    if not isinstance(base.get("output"), dict):
        del displaced["output"]
    return _merge(_merge(base, displaced, ()), top, ())


def _merge(base: Table, top: Table, path: Key) -> Table:
    merged = dict(base)
    for name, value in top.items():
        key = (*path, name)
        # A `false` on a name that means nothing stays, for the schema to refuse.
        if value is False and not _is_flag(key) and (name in base or name in KEY_NAMES):
            merged.pop(name, None)
        elif isinstance(value, dict):
            inherited = merged.get(name)
            merged[name] = _merge(inherited if isinstance(inherited, dict) else {}, value, key)
        else:
            merged[name] = value
    return merged


def _at(content: Any, path: list[str]) -> Any:
    return reduce(
        lambda inner, part: inner.get(part) if isinstance(inner, dict) else None, path, content
    )


def _with_item(inner: Any, path: list[str], value: Any, subject: str) -> Any:
    """A copy of a list or a table, with a value set at a path such as 0.every."""
    if not path:
        return _plain(value)
    part, *rest = path
    if not isinstance(inner, list):
        table = inner if isinstance(inner, dict) else {}
        return _merge(table, {part: _with_item(table.get(part), rest, value, subject)}, ("item",))
    if not (part.isdecimal() and int(part) < len(inner)):
        raise StudyError(f"{subject} reaches into a list of {len(inner)}. Count its items from 0.")
    return [
        _with_item(v, rest, value, subject) if k == int(part) else v for k, v in enumerate(inner)
    ]


def _is_flag(key: Key) -> bool:
    """Whether `false` is a value of this key, and not the way to remove it."""
    return key == ("output", "fields") or (key[0], *key[2:]) == ("compartments", "infected")


def _tables(content: Any, path: list[str]) -> int:
    """How many leading parts of a path are tables."""
    for count, part in enumerate(path):
        content = content.get(part)
        if not isinstance(content, dict):
            return count
    return len(path)


def _plain(value: Any) -> Any:
    """A copy of a Python value in the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else False if value is None else value
