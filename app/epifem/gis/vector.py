"""Reading a vector file of any kind. Shapefiles, GeoPackages and KML go through GDAL."""

import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from xml.parsers import expat

import numpy as np
import shapely

from epifem.errors import suggestion
from epifem.gis.attributes import FeatureTable
from epifem.gis.geojson import read_geojson
from epifem.gis.local import VECTOR_SUFFIXES, LocalFile, Unusable, beside, isolated, prepare_gdal

MAX_UNZIPPED_BYTES = 4_000_000_000  # of a member of an archive: more would risk filling the disk
_REMEMBERED_TABLES = 8  # more save reading, and cost memory

_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")  # the other files of a Shapefile
_LIKELIEST_FIRST = (".shp", ".gpkg", ".kml", ".geojson", ".json")  # kinds of map in an archive

# What the headers of the binary formats hold.
_HEADER_BYTES = 100
_SHAPEFILE_CODE = b"\0\0\x27\x0a"
_SHAPEFILE_LENGTH = slice(24, 28)  # of the whole file, in words of two bytes
_SQLITE_CODE = b"SQLite format 3\0"
_SQLITE_APPLICATION = slice(68, 70)  # "GP" in a GeoPackage


@lru_cache(maxsize=_REMEMBERED_TABLES)
def read_table(file: LocalFile, layer: str | None = None) -> FeatureTable:
    """Return the features of a vector `file`, as they stand in it, or raise `Unusable`.

    `layer` chooses among the maps of an archive, or the layers of a GeoPackage or a KML file.
    """
    if file.suffix in (".zip", ".kmz"):
        with _unzipped(file, layer) as (member, inner_layer):
            return _read_map(LocalFile.at(member), inner_layer)
    return _read_map(file, layer)


def _read_map(file: LocalFile, layer: str | None) -> FeatureTable:
    """Read a file that is not an archive."""
    if file.suffix in (".geojson", ".json"):
        return read_geojson(file)
    _require_kind(file)
    if file.suffix == ".shp":
        with isolated(file.path, _COMPANIONS) as link:
            return _through_gdal(link, None)
    with isolated(file.path) as link:
        return _through_gdal(link, layer)


def _require_kind(file: LocalFile) -> None:
    """Refuse a file that is not what its name says. GDAL would go by its content instead."""
    header = file.read(_HEADER_BYTES)
    if file.suffix == ".shp":
        kind = "a Shapefile"
        is_right = header.startswith(_SHAPEFILE_CODE)
        if is_right and not beside(file.path, ".shx"):
            raise Unusable("lacks its .shx file. Keep a Shapefile's .shx, .dbf and .prj with it.")
    elif file.suffix == ".gpkg":
        kind = "a GeoPackage"
        is_right = header.startswith(_SQLITE_CODE) and header[_SQLITE_APPLICATION] == b"GP"
    elif file.suffix == ".kml":
        kind = "valid KML"
        is_right = _root_tag(file) == "kml"
    else:
        hint = suggestion(file.suffix, VECTOR_SUFFIXES, "kinds of GIS file that it reads")
        raise Unusable(f"epifem cannot read. {hint}")
    if not is_right:
        raise Unusable(f"is not {kind}. Export it again, or correct its name.")


def _root_tag(file: LocalFile) -> str:
    """Return the name of an XML file's outermost element, or "" if the file is not XML."""
    tags: list[str] = []
    parser = expat.ParserCreate()  # like GDAL's, it does not ask that prefixes be declared
    parser.StartElementHandler = lambda tag, _: tags.append(tag)
    try:
        # The parser gets bytes, as GDAL's will, and so follows the encoding that they declare.
        parser.Parse(file.read().lstrip(), True)
    except (expat.ExpatError, ValueError, LookupError):
        return ""
    return tags[0].rpartition(":")[2]


def _through_gdal(path: Path, layer: str | None) -> FeatureTable:
    """Read one layer of an isolated file, or all those of a KML file if none is named."""
    prepare_gdal()
    import pyogrio  # slow to import, and GDAL must be prepared first
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings(action="ignore"):
            names = [name for name, kind in pyogrio.list_layers(path) if kind]
            # The layers of a KML file are only its folders.
            if layer is not None or path.suffix != ".kml":
                names = [_chosen(names, layer)]
            # Each comes as its description, its ids, its geometries and its columns.
            layers = [_read_layer(path, name) for name in names]
        shapes = [shapely.from_wkb(wkb, on_invalid="fix") for _, _, wkb, _ in layers]
    except (DataSourceError, DataLayerError, shapely.errors.ShapelyError, UnicodeError) as error:
        reason = str(error).replace(str(path), "it").rstrip(".")
        raise Unusable(f"cannot be read ({reason}). Export it again.") from None
    if path.suffix == ".shp" and _is_cut_short(path):
        raise Unusable("is cut short. Copy or export it again.")
    rows = [
        {name: column[k] for name, column in zip(about["fields"], columns, strict=True)}
        for about, _, wkb, columns in layers
        for k in range(len(wkb))
    ]
    crs = layers[0][0]["crs"] if layers else None
    if crs is not None and "Undefined" in crs:  # a GeoPackage's way to say none
        crs = None
    return FeatureTable.of(np.concatenate([np.empty(0, object), *shapes]), rows, crs)


def _read_layer(path: Path, name: str) -> Any:
    """Read one layer with pyogrio. A Shapefile often declares the wrong encoding, or none."""
    from pyogrio.raw import read

    if path.suffix != ".shp":
        return read(path, name, force_2d=True)
    for encoding in ("UTF-8", None):  # other bytes are seldom valid UTF-8. None is the declared one
        with suppress(UnicodeError):
            return read(path, name, force_2d=True, encoding=encoding)
    return read(path, name, force_2d=True, encoding="CP1252")


def _is_cut_short(shapefile: Path) -> bool:
    """Return whether a Shapefile is shorter than its header says."""
    with shapefile.open("rb") as file:
        words = int.from_bytes(file.read(_HEADER_BYTES)[_SHAPEFILE_LENGTH])
    return shapefile.stat().st_size < 2 * words


def _chosen(names: list[str], layer: str | None) -> str:
    """Return the layer that is asked for, or else the only one that there is."""
    if layer in names:
        return layer
    if layer is not None:
        raise Unusable(f'has no layer "{layer}". {suggestion(layer, names, "layers")}')
    if not names:
        raise Unusable("holds no map layer. Check the file.")
    if len(names) > 1:
        raise Unusable(f"holds several layers: {', '.join(names)}. Choose one with `layer`.")
    return names[0]


@contextmanager
def _unzipped(file: LocalFile, layer: str | None) -> Iterator[tuple[Path, str | None]]:
    """Unpack one map of an archive, and yield its path and the layer to read from it.

    `layer` names the map. But if the archive has only one, of another name, it names a layer
    within that map.
    """
    with TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(file.path) as archive:
                maps = _maps([PurePosixPath(name) for name in archive.namelist()])
                if len(maps) == 1 and layer not in maps:
                    (main,) = maps.values()
                    inner_layer = layer
                else:
                    main = maps[_chosen(list(maps), layer)]
                    inner_layer = None
                unpacked = _unpack(archive, main, Path(folder))
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise Unusable(f"cannot be unzipped ({error}). Copy it again.") from None
        yield unpacked, inner_layer


def _unpack(archive: zipfile.ZipFile, main: PurePosixPath, folder: Path) -> Path:
    """Copy a map and its companions into a folder, under names of our own, and return its path."""
    for member in archive.infolist():
        name = PurePosixPath(member.filename)
        ending = name.suffix.lower()
        is_companion = ending in _COMPANIONS and name.with_suffix("") == main.with_suffix("")
        if name != main and not is_companion:
            continue
        if member.file_size > MAX_UNZIPPED_BYTES:
            raise Unusable("is too large to unzip. Unzip it, and name the map itself.")
        with archive.open(member) as packed, (folder / f"data{ending}").open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
    return folder / f"data{main.suffix.lower()}"


def _maps(names: list[PurePosixPath]) -> dict[str, PurePosixPath]:
    """Return an archive's maps of the likeliest kind, by the names that a study calls them.

    Those are their stems, with their folders too if two share a stem.
    """
    names = [n for n in dict.fromkeys(names) if not n.name.startswith("._")]  # macOS adds those
    for suffix in _LIKELIEST_FIRST:
        maps = [name for name in names if name.suffix.lower() == suffix]
        if not maps:
            continue
        if len({name.stem for name in maps}) == len(maps):
            return {name.stem: name for name in maps}
        return {str(name.with_suffix("")): name for name in maps}
    return {}
