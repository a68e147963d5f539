"""Results that outlive their command: those in a folder, and those that are packed for a pickle."""

from dataclasses import replace

from epifem.analyses.frames import Frame, Frames, held_frames
from epifem.ceilings import MAX_PICKLED_VALUES
from epifem.errors import StudyError
from epifem.output.folder.stamps import FolderStamp
from epifem.output.report.results import Results, read_results


def stamped_results(stamp: FolderStamp) -> Results:
    """Read the folder of a `stamp`. Its fields are refused once it has changed."""
    return _guarded(read_results(stamp.folder), stamp)


def _guarded(results: Results, stamp: FolderStamp) -> Results:
    def guarded_series(frames: Frames) -> Frames:
        def read(number: int) -> Frame:
            if not stamp.is_current:
                raise StudyError(
                    f"{stamp.folder}: has changed or moved since it was opened. Open it again."
                )
            return frames.read(number)

        return Frames(frames.times, read)

    return replace(
        results,
        series={name: guarded_series(frames) for name, frames in results.series.items()},
        scenarios={name: _guarded(inner, stamp) for name, inner in results.scenarios.items()},
    )


def self_contained(results: Results) -> Results:
    """Return `results` with all their fields in memory, so that a pickle of them needs no file."""
    size = sum(
        len(frames.times) * len(frames.last.points) * len(frames.last.values)
        for frames in results.series.values()
    )
    if size > MAX_PICKLED_VALUES:
        raise StudyError(
            f"This result has {size:,} values in its fields, and a pickle takes at most "
            f"{MAX_PICKLED_VALUES:,}. Keep its folder instead, and read that with epifem.open."
        )
    series = {
        name: held_frames(map(frames.read, range(len(frames.times))))
        for name, frames in results.series.items()
    }
    scenarios = {name: self_contained(inner) for name, inner in results.scenarios.items()}
    return replace(results, series=series, scenarios=scenarios)
