"""What a fast road adds to the cost of a step.

Run it as `./launch python benchmarks/roads.py`.
"""

import time
import warnings

import epifem

REPEATS = 3


def cost(study: epifem.Study) -> tuple[float, int, int]:
    """The least processor time of a step, with the numbers of steps and of nodes."""
    times = []
    for _ in range(REPEATS):
        ticks: list[float] = []
        run = epifem.run(study, progress=lambda *_, at=ticks: at.append(time.process_time()))
        times.append((ticks[-1] - ticks[0]) / (len(ticks) - 1))
    return min(times), run.steps, run.nodes


def main() -> None:
    warnings.simplefilter("ignore", epifem.EpifemWarning)
    for size in (0.6, 0.2):
        study = epifem.load("ross_road").with_values({"domain.size": size, "output.times": []})
        (slow, _, nodes), (fast, _, _) = (
            cost(study.with_values(D=f"{ratio} * d2")) for ratio in (1, 100)
        )
        print(
            f"{nodes} nodes: a step takes {1e3 * slow:.1f} ms with a road as slow as the field, "
            f"and {1e3 * fast:.1f} ms with one 100 times faster: {fast / slow:.2f} times as long."
        )


if __name__ == "__main__":
    main()
