"""What a result keeps so that it can plot, tabulate, sample and pickle itself.

The libraries for that, such as Matplotlib, pandas and xarray, are imported on first use.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from epifem.analyses.frames import Frames, gathered_series
from epifem.analyses.gauges import Snapshot
from epifem.analyses.products import Fields, fields_among, tables_among
from epifem.analyses.result import Result
from epifem.analyses.scenario_comparison import CompareResult
from epifem.arrays import Floats
from epifem.errors import EpifemWarning, MachineError, StudyError
from epifem.fem.system import System
from epifem.geometry.mesh.division import fine_mesh
from epifem.geometry.mesh.mesh import Mesh
from epifem.output.declaration import Command, OverlayProduct
from epifem.output.folder.stamps import FolderStamp
from epifem.output.formats.gis_files import about_map
from epifem.output.formats.map_layers import MapLayers
from epifem.study.study import Study

if TYPE_CHECKING:
    from epifem.output.report.results import Results

# The most output times whose fields a run keeps. More give smoother figures, drawn more slowly.
_MOST_FRAMES = 201
# The most values and coordinates in them all, which is 32 MB. More keep more times of a fine mesh.
_MOST_NUMBERS = 4_000_000
# Under MPI, every rank is given all the fields of a result with up to so many nodes. Larger ones
# would cost each rank too much memory, and are read from the folder.
_MOST_SHARED_NODES = 250_000


class Album:
    """The observer that keeps a run's `fields` in memory, at as many output times as fit."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._wanted_times: set[float] = set()
        self.fields: list[Fields] = []

    def start(self, system: System, is_candidate: bool, earlier: Sequence[Snapshot]) -> None:
        """Empty the album, and choose evenly spaced times, if this solve may give the result."""
        if not is_candidate:
            return
        space = system.space
        frame_size = space.node_count * (
            len(self._study.model.names) + len(self._study.output.maps) + space.dimension
        )
        # The result itself holds the last time.
        times = self._study.output.times[:-1]
        room = min(_MOST_FRAMES, _MOST_NUMBERS // frame_size) - 1
        self._wanted_times = set(times[:: math.ceil(len(times) / room)]) if room > 0 else set()
        self.fields = []

    def step(self, t: float) -> None:
        """Do nothing, since only output times are kept."""

    def record(self, snapshot: Snapshot, fields: Fields) -> None:
        """Keep the `fields` if the time of their `snapshot` is one of those chosen."""
        if snapshot.t in self._wanted_times:
            self.fields.append(fields)


class PlainView(ABC):
    """What answers for a result from its plain `Results`. Only `plot` may be collective."""

    @abstractmethod
    def shown(self, result: Result, alone: bool = False) -> "Results":
        """Return what the figures of a `result` show. It is collective, unless it is `alone`."""

    @abstractmethod
    def numbers(self, result: Result) -> "Results":
        """Return the summary and the tables of a `result`, perhaps without its fields."""

    @abstractmethod
    def whole(self, result: Result) -> "Results":
        """Return all that is kept of a `result`."""

    def plot(self, result: Result, name: str | None) -> Any:
        """Return the figure of a `result` that has the `name`, or else all of them. Collective."""
        from epifem.output.report import notebook

        return notebook.plot(self.shown(result), name)

    def html(self, result: Result) -> str:
        """Return the HTML that a notebook shows for a `result`."""
        from epifem.output.report import notebook

        return notebook.html(self.shown(result, alone=True))

    def data_frame(self, result: Result, name: str | None) -> Any:
        """Do the work of `Result.to_dataframe`."""
        from epifem.output.access.data_frames import data_frame

        return data_frame(self.numbers(result), name)

    def dataset(self, result: Result, resolution: float | None, t: Any) -> Any:
        """Do the work of `Result.to_xarray`."""
        if not find_spec("xarray"):
            raise MachineError("`to_xarray` needs xarray. Install it with: pip install xarray")
        from epifem.output.access.datasets import dataset

        results = self.whole(result)
        data = dataset(results, resolution, t)
        times = len(results.tables.get("totals", {}).get("t", ()))
        if t is None and data["t"].size < times:
            message = (
                f"The run kept its fields at {data['t'].size} of its {times} output times. For all "
                "of them, give it `out`."
            )
            warnings.warn(message, EpifemWarning, stacklevel=3)
        return data

    def sample(self, result: Result, name: str, points: Any, t: Any, lon: Any, lat: Any) -> Floats:
        """Do the work of `Result.sample`."""
        from epifem.output.access.point_values import sample

        return sample(self.whole(result), name, points, t, lon, lat)

    def function(self, result: Result, name: str) -> Any:
        """Return a field of a `result` that has lost its space, as a DOLFINx function."""
        from epifem.output.access.point_values import as_function

        return as_function(self.whole(result), name)

    def detached(self, result: Result) -> "StoredView":
        """Return a view of a `result` that needs no solver, no other rank and no file."""
        from epifem.output.access.stored_results import self_contained

        if isinstance(result, CompareResult):  # whose scenarios are pickled as results of their own
            return StoredView(replace(self.numbers(result), scenarios={}))
        return StoredView(self_contained(self.whole(result)))


class StoredView(PlainView):
    """The view of `results` that were read from a folder or a pickle."""

    def __init__(self, results: "Results") -> None:
        self._results = results

    def whole(self, result: Result) -> "Results":
        views = _scenario_views(result)
        return replace(self._results, scenarios={n: v.whole(r) for n, (v, r) in views.items()})

    def shown(self, result: Result, alone: bool = False) -> "Results":
        return self.whole(result)

    def numbers(self, result: Result) -> "Results":
        return self.whole(result)


class ResultView(PlainView):
    """The view of a result that has just been solved, whose fields may be spread over ranks.

    Args:
        command: The command that gave the result.
        study: Its study.
        earlier_fields: The fields at times before those of the result, in order.
        layers: The study's layers, as maps show them.
        stamp: The result's folder as it was when that was finished, if it has one.
    """

    def __init__(
        self,
        command: Command,
        study: Study,
        earlier_fields: Sequence[Fields],
        layers: MapLayers,
        stamp: FolderStamp | None,
    ) -> None:
        self.command = command
        self.study = study
        self.earlier_fields = earlier_fields
        self._layers = layers
        self._stamp = stamp
        self._series: dict[str, Frames] | None = None  # once they have been gathered
        self._from_folder: Results | None = None

    def share_small_fields(self, result: Result) -> None:
        """Gather a `result`'s fields if they are small, so that one rank may ask. Collective."""
        fields = fields_among(result.products).get("fields")
        if fields and fields.space.comm.size > 1 and fields.space.node_count <= _MOST_SHARED_NODES:
            self._gathered(result)

    def numbers(self, result: Result) -> "Results":
        from epifem.output.report.results import Results

        return Results(
            {"command": self.command.name, **about_map(self.study), **result.as_dict()},
            self.study.document.content,
            tables_among(result.products),
            layers=self._layers,
            scenarios={n: v.numbers(r) for n, (v, r) in _scenario_views(result).items()},
        )

    def shown(self, result: Result, alone: bool = False) -> "Results":
        mesh = result.products.get("mesh")
        return replace(
            self.numbers(result),
            series={} if alone and self._is_spread(result) else self._gathered(result),
            mesh=fine_mesh(mesh) if isinstance(mesh, Mesh) else None,
            scenarios={n: v.shown(r, alone) for n, (v, r) in _scenario_views(result).items()},
        )

    def whole(self, result: Result) -> "Results":
        """Return the result from memory, or with the fields of its folder if that has more."""
        from epifem.output.access.stored_results import stamped_results

        results = self.shown(result, alone=True)
        times = len(results.tables.get("totals", {}).get("t", ()))
        lacks_fields = self._is_spread(result) or len(self.earlier_fields) + 1 < times
        if lacks_fields and self.study.output.fields and self._stamp and self._stamp.is_current:
            self._from_folder = self._from_folder or stamped_results(self._stamp)
            return replace(results, series=self._from_folder.series)
        if self._is_spread(result):
            raise StudyError(
                f"This result has over {_MOST_SHARED_NODES:,} nodes, so its fields stay spread "
                "over the ranks. Give its command `out`, so that they can be read from there."
            )
        return results

    def _is_spread(self, result: Result) -> bool:
        """Tell whether this rank lacks a part of the fields."""
        fields = fields_among(result.products).get("fields")
        return self._series is None and fields is not None and fields.space.comm.size > 1

    def _gathered(self, result: Result) -> dict[str, Frames]:
        """Return the series of all the fields. The first call is collective."""
        if self._series is None:
            products = fields_among(result.products)
            self._series = {}
            if "fields" in products:
                self._series = gathered_series([*self.earlier_fields, products["fields"]])
            for declared in self.command.products:
                if isinstance(declared, OverlayProduct) and declared.name in products:
                    overlay = products[declared.name]
                    place = "roads" if overlay.roads.get(declared.name) else "fields"
                    self._series[declared.name] = gathered_series([overlay])[place]
        return self._series


def _scenario_views(result: Result) -> dict[str, tuple[PlainView, Result]]:
    """Return the view and the result of each scenario, if a result is a comparison."""
    scenarios = result.scenarios if isinstance(result, CompareResult) else {}
    return {n: (r.view, r) for n, r in scenarios.items() if isinstance(r.view, PlainView)}
