"""The keys that read data: parameters from files, and layers."""

from datetime import date
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from epifem.study.schema.class_keys import ByClassSection
from epifem.study.schema.kinds_of_value import (
    Formula,
    Place,
    StudySection,
    Written,
    checked_formula,
    described,
    fault,
)


def _wanted(value: Any) -> tuple[Any, ...]:
    """Accept the value, or the list of values, that `where` asks of an attribute."""
    values = tuple(value) if isinstance(value, list) else (value,)
    if not values or not all(isinstance(item, str | int | float) for item in values):
        raise fault(f"must be text, a number or a list of them, but is {described(value)}.")
    return values


def _day(value: Any) -> str:
    """Accept a date, with or without quotes, and return it as text."""
    if not isinstance(value, str | date):
        raise fault(f"must be a date, as in 2024-03-31, but is {described(value)}.")
    return str(value)


def _moments(value: Any) -> list[Written]:
    """Accept a list of times, with each date as its text."""
    items = value if isinstance(value, list) else [value]
    return [str(item) if isinstance(item, date) else checked_formula(item) for item in items]


Day = Annotated[str, PlainValidator(_day)]


class RasterSection(StudySection):
    """A parameter of this kind takes its values from a raster, or from a stack of them in time."""

    raster: str = Field(
        description="A GeoTIFF, an ESRI ASCII grid or a NetCDF file, relative to this file."
    )
    variable: str | None = Field(
        default=None, description="The variable of a NetCDF file to read, if there are several."
    )
    band: int | None = Field(
        default=None, description="The band to read, from 1, if there are several."
    )
    crs: str | None = Field(
        default=None, description='Its coordinate system, if it declares none: "EPSG:32618".'
    )
    classes: dict[str, Formula] | None = Field(
        default=None, description="The value of each class of pixel."
    )
    fill: Formula | None = Field(
        default=None, description='The value where there are no data: a number, or "nearest".'
    )
    nodata: Formula | None = Field(
        default=None, description="A pixel's number that marks a gap, if the file does not say so."
    )
    per: str | None = Field(
        default=None, description='"pixel" for counts, which are divided by the area of a pixel.'
    )
    times: Annotated[list[Written], PlainValidator(_moments)] | None = Field(
        default=None, description="The time of each band, for a map that changes."
    )
    interpolate: str = Field(default="linear", description='Between times: "linear" or "step".')
    unit: str | None = Field(
        default=None, description="The unit in which its dates count. The default is time.unit."
    )
    start: Day | None = Field(
        default=None, description="The date of t = 0. The default is time.start, or its first date."
    )


class ColumnSection(StudySection):
    """A parameter of this kind takes its values from an attribute of a layer's polygons."""

    layer: str = Field(description="The name of a layer of polygons, read from a file.")
    column: str = Field(description="The attribute that holds the values.")
    classes: dict[str, Formula] | None = Field(
        default=None, description="The value of each entry of the column."
    )
    fill: Formula | None = Field(
        default=None, description='The value where there are no data: a number, or "nearest".'
    )


class SeriesSection(StudySection):
    """A parameter of this kind follows a time series."""

    series: str = Field(description="A CSV file whose first column is the time.")
    column: str | None = Field(
        default=None, description="The column of values, if there are several."
    )
    time: str | None = Field(
        default=None, description="The column of times, if it is not the first."
    )
    interpolate: str = Field(default="linear", description='"linear" or "step".')
    unit: str | None = Field(
        default=None,
        description='The unit in which dates count: "hour", "day", "week", "month" or "year".',
    )
    start: Day | None = Field(
        default=None, description="The date of t = 0. The default is time.start, or its first date."
    )
    fill: Formula | None = Field(default=None, description="The value of a blank cell.")


# The kinds of parameter that read a file, by the key that marks each.
READERS: dict[str, type[StudySection]] = {
    "raster": RasterSection,
    "layer": ColumnSection,
    "series": SeriesSection,
}
type Reader = RasterSection | ColumnSection | SeriesSection


def _parameter(value: Any) -> Any:
    """Accept a formula, or a table that reads one kind of file or runs over classes."""
    if not isinstance(value, dict):
        return checked_formula(value)
    kinds = [kind for kind in READERS if kind in value]
    if not kinds and ("over" in value or "values" in value):
        return ByClassSection.model_validate(value)
    if len(kinds) != 1:
        raise fault(
            "must be a number, a formula, or a table with exactly one of `raster`, `layer` and "
            "`series`, or else with `over`."
        )
    return READERS[kinds[0]].model_validate(value)


Parameter = Annotated[Written | Reader | ByClassSection, PlainValidator(_parameter)]
Wanted = Annotated[Any, PlainValidator(_wanted)]


class FeaturesSection(StudySection):
    """These keys are common to the sections that may name a GIS file."""

    file: str | None = Field(default=None, description="A GIS file, relative to this file.")
    crs: str | None = Field(
        default=None,
        description='The coordinate system of a file that declares none: "EPSG:32618".',
    )
    where: dict[str, Wanted] = Field(
        default={}, description="The features to keep, by the values of their attributes."
    )
    layer: str | None = Field(
        default=None, description="The layer or the map to read, if the file has several."
    )


class LayerSection(FeaturesSection):
    """A table [layers.NAME] gives shapes that formulas can ask about."""

    file: str | None = Field(
        default=None, description="A GIS file, or a CSV file of points, relative to this file."
    )
    key: str | None = Field(default=None, description="The column that names each feature.")
    points: list[Place] | None = Field(
        default=None, description="The corners of a polygon, or one point."
    )
    lon: Formula = Field(default=0.0, description="The longitude of a single point.")
    lat: Formula = Field(default=0.0, description="The latitude of a single point.")
