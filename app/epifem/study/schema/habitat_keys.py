"""The keys of the habitat: its shape, its roads and how it moves."""

from pydantic import Field

from epifem.study.schema.data_keys import FeaturesSection
from epifem.study.schema.kinds_of_value import Formula, Place, StudySection, Vector


class DomainSection(FeaturesSection):
    """The table [domain] gives the reference habitat, as a shape or as a file."""

    file: str | None = Field(
        default=None, description="A mesh, a .geo script or a map, relative to this file."
    )
    shape: str | None = Field(default=None, description="A built-in shape. Give this or `file`.")
    x: Vector | None = Field(default=None, description="The least and the greatest x.")
    y: Vector | None = Field(default=None, description="The least and the greatest y.")
    radius: Formula | None = Field(default=None, description="The radius of a disc.")
    center: Vector | None = Field(
        default=None, description="The centre of a disc. The default is the origin."
    )
    points: list[Vector] | None = Field(
        default=None, description="The corners of a polygon, in order."
    )
    holes: list[list[Vector]] | None = Field(
        default=None, description="The holes in a polygon, each a list of corners."
    )
    depth: Formula | None = Field(
        default=None, description="How far a half-plane reaches from its road."
    )
    size: Formula | None = Field(
        default=None,
        description="The mesh size. Without it, the mesh is refined until the answer is accurate.",
    )


class RoadSection(FeaturesSection):
    """A table [roads.NAME] says where a road runs."""

    file: str | None = Field(default=None, description="GIS lines, relative to this file.")
    side: str | None = Field(default=None, description="The part of the boundary that it follows.")
    lines: list[list[Place]] | None = Field(
        default=None, description="A list of lines, each a list of points."
    )
    group: str | None = Field(
        default=None, description="The mesh's group of lines that it follows."
    )
    size: Formula | None = Field(default=None, description="The mesh size beside it.")


class GrowthSection(StudySection):
    """The table [growth] says how the habitat is stretched in time."""

    rho: Formula = Field(description="The factor on all lengths: a formula in t that starts at 1.")
    center: Vector = Field(
        default=[], description="The point that stays put. The default is the origin."
    )
