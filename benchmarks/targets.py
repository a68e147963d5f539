"""How far ahead epifem should be, and the tables that say whether it is."""

from dataclasses import dataclass

from ladders import Cost
from workloads import AUTOMATIC, EPIFEM, P1, P3, PY_PDE, SCIPY, SCRIPT, TUTORIAL

type Entry = tuple[str, float | None, str]  # the workload, the error to reach, and the contender
type Costs = dict[Entry, Cost | None]


@dataclass(frozen=True)
class Target:
    """The best of `peers` must take `factor` times as long as `ours`."""

    title: str
    workload: str
    goal: float | None
    peers: tuple[str, ...]
    factor: float
    ours: str = EPIFEM


@dataclass(frozen=True)
class Verdict:
    title: str
    against: str
    ours: Cost | None
    theirs: Cost | None
    ratio: float | None
    target: str
    outcome: str


_ALL = (PY_PDE, SCIPY, P1, P3)
TARGETS = [
    Target("W1 to 1e-3", "w1", 1e-3, (SCIPY,), 1),
    Target("W1 to 1e-4", "w1", 1e-4, (SCIPY,), 25),
    Target("W2 to 1e-3", "w2", 1e-3, (PY_PDE,), 60),
    Target("W2 to 1e-3, no size given", "w2", 1e-3, (PY_PDE,), 40, AUTOMATIC),
    Target("The same, against a script with a mesh", "w2", 1e-3, (P1, P3), 5, AUTOMATIC),
    Target("A P1 step, 1e5 nodes", "step", None, (SCRIPT,), 200),
    Target("The same, against LU at each iteration", "step", None, (TUTORIAL,), 200),
    Target("R0, 1e5 nodes", "r0", 1e-3, (SCRIPT,), 2),
    Target("SIS to 1e-3", "sis", 1e-3, _ALL, 10),
    Target("Ross with a road to 1e-3", "ross", 1e-3, _ALL, 10),
    Target("Map with a raster to 1e-3", "zion", 1e-3, _ALL, 10),
]
STIFF_FACTOR = 3


def verdicts(costs: Costs) -> list[Verdict]:
    found = [_judged(t, costs) for t in TARGETS if (t.workload, t.goal, t.ours) in costs]
    if ("w2_stiff", 1e-3, EPIFEM) in costs:
        stiff, plain = (costs.get((name, 1e-3, EPIFEM)) for name in ("w2_stiff", "w2"))
        ratio = stiff.seconds / plain.seconds if stiff and plain else None
        outcome = "unknown" if ratio is None else "met" if ratio <= STIFF_FACTOR else "MISSED"
        bound = f"≤ {STIFF_FACTOR}"
        found.append(Verdict("W2 stiff over W2", "epifem, W2", stiff, plain, ratio, bound, outcome))
    return found


def _judged(target: Target, costs: Costs) -> Verdict:
    ours, bound = costs[target.workload, target.goal, target.ours], f"≥ {target.factor}"
    known = {
        n: cost for n in target.peers if (cost := costs.get((target.workload, target.goal, n)))
    }
    if not (ours and known):
        return Verdict(target.title, "", ours, None, None, bound, "unknown")
    best = min(known, key=lambda name: known[name].seconds)
    ratio = known[best].seconds / ours.seconds
    outcome = "met" if ratio >= target.factor else "MISSED"
    if lacking := [name for name in target.peers if name not in known]:
        outcome += f" (no figure for {', '.join(lacking)})"
    return Verdict(target.title, best, ours, known[best], ratio, bound, outcome)


def tables(costs: Costs) -> str:
    """Every contender's time and then the targets, in Markdown."""
    times = [["Workload", "Error", "Contender", "CPU seconds", "Of which compiling"]]
    for (workload, goal, name), cost in costs.items():
        compiling = f"{cost.compiling:.1f}" if cost and cost.compiling else ""
        times.append([workload, f"{goal:.0e}" if goal else "", name, _shown(cost), compiling])
    ratios = [["Target", "epifem", "Against", "Seconds", "Ratio", "Wanted", "Outcome"]]
    for v in verdicts(costs):
        ratio = "" if v.ratio is None else _rounded(v.ratio)
        seconds = _shown(v.ours), _shown(v.theirs)
        ratios.append([v.title, seconds[0], v.against, seconds[1], ratio, v.target, v.outcome])
    note = "~ is extrapolated from the last two resolutions; ? is not known."
    return "\n\n".join([_aligned(times), _aligned(ratios), note])


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"


def _shown(cost: Cost | None) -> str:
    if cost and cost.is_extrapolated:
        return f"~{float(f'{cost.seconds:.2g}'):g}"
    return _rounded(cost.seconds) if cost else "?"


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in ruled)
