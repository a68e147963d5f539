"""The stages and the delays for which a question has no answer, and which it refuses by name."""

from sympy import Symbol

from epifem.analyses.long_run.marking import Samples
from epifem.formulas.functions import slope
from epifem.keys import Key, dotted
from epifem.model.life_history.passage import passage_of, passages
from epifem.model.life_history.per_head import vanishes_with
from epifem.model.life_history.rewriting import delays_in
from epifem.model.model import Model


def refuse_memory(model: Model, question: str, instead: str) -> None:
    """Refuse a study's `model` if it has any stage or delay, which a `question` cannot take.

    `instead` is a sentence that says what to do.
    """
    if stages := passages(model):
        problem = f"makes a stage, which {question} cannot take. {instead}"
        raise model.origin.error(stages[0].key, problem)
    if keys := list(delays_in(model).values()):
        problem = f"uses delayed(), which {question} cannot take. {instead}"
        raise model.origin.error(keys[0], problem)


def require_no_past(model: Model, key: Key, is_disease_free: bool) -> None:
    """Refuse the stored start at a `key` if a study's `model` needs to know what came before it.

    If the start `is_disease_free`, the infected have no past to be lost.
    """
    infected = {c.symbol for c in model.infected if is_disease_free}
    needs = [p.key for p in passages(model) if Symbol(p.compartment) not in infected]
    needs += [
        k for call, k in delays_in(model).items() if not vanishes_with(call.args[0], infected)
    ]
    if needs:
        raise model.origin.error(
            key,
            f"gives densities without their past, which {dotted(needs[0])} needs. Run from "
            "[initial], with an event for what changes later, or use --resume.",
        )


def require_exponential_waits(model: Model) -> None:
    """Refuse a study's `model` unless each wait of the infected is made of exponential ones.

    Only then do its rates describe a branching process of individuals without a memory.
    """
    for compartment in model.infected:
        if (passage := passage_of(compartment)) and passage.stages is None:
            raise model.origin.error(
                passage.key,
                "is an exact wait, which `outbreak` cannot take. Add `stages`, such as 20, for a "
                "wait that is near it.",
            )
    for call, key in delays_in(model).items():
        if call.has(*(c.symbol for c in model.infected)):
            raise model.origin.error(
                key,
                "uses delayed() of the infected, which does not say what one of them does. For "
                "`outbreak`, give a compartment a `duration` and `stages` instead.",
            )


def refuse_delayed_loss(samples: Samples) -> None:
    """Refuse the model of some `samples` if a few infected are removed by their own past.

    Their linear equations then do not keep densities positive, and R0 is no threshold.
    """
    model = samples.model
    recalled = [c for c in model.infected if c.symbol in model.recalled.values()]
    for compartment in (c for c in model.infected if not c.is_hidden):
        for past in recalled:
            slopes = samples.values(slope(compartment.rate, past.symbol), model.infected)
            if slopes.max() <= 0 < -slopes.min():
                raise model.origin.error(
                    compartment.rate_key,
                    f"takes {past.label} from the infected, and such a loss has no R0 or speed. "
                    f"Give {compartment.name} a `duration` instead, with `then` for where they go.",
                )
