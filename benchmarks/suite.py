"""The commands that against.py times, each with the right value of one of its answers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """A `command` whose paths start at the clone's root.

    If it has a `field`, that names a number in its JSON, with dots, whose right `value` is known.
    """

    command: str
    field: str | None = None
    value: float = 0.0


# These run at default settings. README.md says where their values come from.
SUITE = {
    "front_2d": Case("run benchmarks/w2.toml", "totals.I", 204.14801),
    "corner_sir": Case("run benchmarks/studies/corner_sir.toml", "totals.s", 206.947),
    "pushed_front": Case("run benchmarks/studies/pushed_front.toml", "totals.u", 104.3758),
    "porous_fisher": Case(
        "run benchmarks/studies/porous_fisher.toml", "probes.behind.u", 0.32186775
    ),
    "daily_series": Case("run benchmarks/studies/daily_series.toml", "totals.M", 0.02269421),
    "island": Case("run configs/island.toml", "totals.I", 2105.55),
    "road_network": Case("run configs/road_network.toml", "totals.I", 2.12253),
    "r0_steady": Case("r0 benchmarks/studies/l_shape.toml", "r0", 1.02672316),
    "r0_periodic": Case("r0 benchmarks/w3.toml", "r0", 1.602377),
    "r0_moving_spot": Case("r0 benchmarks/studies/moving_hot_spot.toml", "r0", 0.9335322),
    "steady_lake": Case("steady configs/sis_lake.toml", "totals.S", 1.80365),
    "steady_roads": Case("steady configs/road_network.toml", "totals.I", 24.93065),
    "speed_road": Case("speed configs/road_half_plane.toml", "speed", 3.903203),
    "sweep": Case("sweep rabies_growing --vary D=0.1:2:100", "rows.99.r0", 1.6978753),
    "report": Case("run docs/highway.toml --report", "totals.I", 1.125032),
}

# These cover the start-up, given meshes and the other commands. They are timed only if named.
OTHERS = {
    "start": Case("r0 rabies"),
    "check": Case("check configs/rabies_growing_2d.toml"),
    "mesh": Case("mesh configs/sis_lake.toml"),
    "given_front": Case("run benchmarks/w2.toml --set domain.size=10 --set time.tolerance=1e-6"),
    "given_map": Case("run configs/island.toml --set domain.size=4"),
    "given_r0": Case("r0 benchmarks/w1.toml --set domain.size=0.025"),
    "sensitivity": Case("r0 docs/highway.toml --sensitivity"),
    "critical": Case("critical rabies_growing --for m --between 1.2 4"),
}
