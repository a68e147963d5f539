"""The model without stages and delays, in which hidden rows remember the past.

stage_rows.py has the rows of a stage. Those of delayed(f, τ) hold Z(a) = f(t − a), which obeys
∂Z/∂t + ∂Z/∂a = 0 with Z(0) = f, on the same `AgeGrid`. They do not move, and growth does not dilute
them. The result is a system of ordinary terms, so that the same solvers give runs, steady states,
eigenvalues and speeds. Its error falls as the grid gets more panels (refinement/delay_error.py).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from sympy import Add, Expr, Symbol, postorder_traversal

from epifem.errors import StudyError
from epifem.formulas.delays import Delayed
from epifem.keys import Key
from epifem.model.compartment import Compartment, Memory, Role
from epifem.model.life_history.age_grid import POINTS_PER_PANEL, age_grid
from epifem.model.life_history.passage import passage_of, passages
from epifem.model.life_history.per_head import vanishes_with
from epifem.model.life_history.stage_rows import chain_rows, cumulative_rows, slopes_on
from epifem.model.model import Model, Origin
from epifem.model.printers import TextPrinter, native
from epifem.model.terms import Reaction

type Keyed = Iterable[tuple[Key, Expr]]  # formulas, each with its key in the study file


@dataclass(frozen=True)
class _OriginOfRows:
    """The `origin` of a model, to which an error about a hidden row goes under the user's key.

    `stages` has the stage of each row that is part of one, and `delays` the key that needs each
    other row.
    """

    origin: Origin
    stages: Mapping[str | int, str]
    delays: Mapping[str | int, Key]

    @property
    def name(self) -> str:
        return self.origin.name

    def error(self, key: Key, problem: str) -> StudyError:
        key = next((self.delays[part] for part in key if part in self.delays), key)
        return self.origin.error(tuple(self.stages.get(part, part) for part in key), problem)


def delays_in(model: Model, outputs: Keyed = ()) -> dict[Expr, Key]:
    """Return each delayed(…) of a `model` and some `outputs`, inner ones first, with its key."""
    found: dict[Expr, Key] = {}
    for key, formula in (*model.formulas(Role.ALL), *outputs):
        if formula.has(Delayed):
            for node in postorder_traversal(formula):
                if isinstance(node, Delayed) and node not in model.recalled:
                    found.setdefault(node, key)
    return found


def rows_per_panel(model: Model, outputs: Keyed = ()) -> int:
    """Count the hidden rows that each panel adds to a `model`. It is 0 if no delay is exact."""
    exact_waits = [passage for passage in passages(model) if passage.stages is None]
    return POINTS_PER_PANEL * (len(exact_waits) + len(delays_in(model, outputs)))


def with_memory(model: Model, panels: int, outputs: Keyed = (), as_chains: bool = False) -> Model:
    """Return a `model` with hidden rows in place of its stages and its delays.

    Args:
        model: The model. If it has neither, it is returned as it is.
        panels: The number of panels in the grid of an exact duration or delay.
        outputs: Other formulas that will be evaluated on the model, and may have delays too.
        as_chains: Whether the infected stages, whose waits must be Erlang, become `chain_rows`.
    """
    delays = delays_in(model, outputs)
    if not (delays or passages(model)):
        return model
    keys: dict[str | int, Key] = {}
    for number, (call, key) in enumerate(delays.items()):
        model, rows = _with_history(model, call, key, f"history {number}", panels)
        keys |= dict.fromkeys(rows, key)
    for passage in passages(model):
        model = _with_ages(model, passage.compartment, panels, as_chains)
    stages: dict[str | int, str] = {
        c.name: c.label for c in model.compartments if c.memory and c.name not in keys
    }
    return replace(model, origin=_OriginOfRows(model.origin, stages, keys))


def _with_history(
    model: Model, call: Expr, key: Key, name: str, panels: int
) -> tuple[Model, list[str]]:
    """Return a `model` with the rows of one `call` of delayed(…), and the names of those rows."""
    value, delay = (arg.xreplace(model.recalled) for arg in call.args)
    grid, road = age_grid(panels), model.road_of(value)
    earlier = [Symbol(f"{name} at {k}") for k in range(len(grid.ages))]
    label, slopes = TextPrinter().doprint(native(call)), slopes_on(grid, (value, *earlier), delay)
    initial = value.xreplace({c.symbol: c.initial for c in model.compartments})
    infected = vanishes_with(value, [c.symbol for c in model.infected])
    rows = tuple(
        Compartment(
            symbol.name,
            (Reaction(key, symbol.name, road, -slope),),
            road,
            initial,
            infected=infected,
            is_hidden=True,
            memory=Memory(label, 1.0, is_density=False, inflow_sign=-1 if weight > 0 else 1),
        )
        for symbol, slope, weight in zip(earlier, slopes, grid.slopes[:, 0], strict=True)
    )
    now = {Delayed(value, delay): earlier[-1]}  # as the call reads, once inner ones are replaced
    model = model.mapped(lambda formula: formula.xreplace(now))
    recalled = {**model.recalled, call: earlier[-1]}
    model = replace(model, compartments=(*model.compartments, *rows), recalled=recalled)
    return model, [row.name for row in rows]


def _with_ages(model: Model, name: str, panels: int, as_chains: bool) -> Model:
    """Return a `model` with the rows of the stage of some `name`."""
    stage = model.compartments[model.names.index(name)]
    passage = passage_of(stage)
    assert passage
    if as_chains and stage.infected:
        rows = chain_rows(model, stage, passage)
        whole = {stage.symbol: Add(stage.symbol, *(row.symbol for row in rows.hidden))}
        model = model.mapped(lambda formula: formula.xreplace(whole))
    else:
        rows = cumulative_rows(model, stage, passage, panels)

    def rewritten(c: Compartment) -> Compartment:
        if c.name == name:
            return rows.shown
        if passage.then not in (c.name, c.label) or (c.is_hidden and as_chains and c.infected):
            return c
        # Those who finish arrive in the next compartment, and so in any of its cumulative rows.
        arrivals = Reaction(passage.key, c.name, c.road, rows.finishing)
        return replace(c, terms=(*c.terms, arrivals))

    model = replace(model, compartments=(*map(rewritten, model.compartments), *rows.hidden))
    if model.range and name in model.range.confined:
        confined = (*model.range.confined, *(row.name for row in rows.hidden))
        model = replace(model, range=replace(model.range, confined=confined))
    return model
