"""The benchmark's results as Markdown."""

from judge import ACCURACY
from measure import Measurement

Results = dict[tuple[str, str], Measurement | None]  # By problem and tool; None where the tool failed.

HEADINGS = [
    "Problem",
    "Tool",
    "First process, s",
    "Later process, s",
    "Repeat, ms",
    "Warm repeat, ms",
    "Memory, MiB",
    "Cost error",
    "Miss",
    "Violation",
    "Accurate",
]

NOTES = f"""\
- A process imports, sets up, solves once and exits. The first has an empty compilation cache; later ones
  reuse it. Memory is the peak of any of them, without child processes.
- A repeat solves the problem again from the stated guess, in every tool. A warm repeat starts from the
  solution; it is measured for ocpdsl only, so compare the peers with the plain repeat.
- In brackets is the peer's figure over ocpdsl's: above 1, ocpdsl is ahead.
- ocpdsl has default options, and its times include mesh refinement and verification. The peers have meshes,
  scales and weights tuned for each problem beforehand, and do not check their answers.
- Cost error, miss and violation are relative, and come from flying the controls with SciPy's DOP853.
  Accurate means converged with all three within {ACCURACY:.0e}; other rows are not at equal accuracy."""


def with_ratio(figure: str, result: Measurement, baseline: Measurement | None, factor: float = 1) -> str:
    value = getattr(result, figure)
    text = f"{factor * value:.0f}" if factor * value >= 100 else f"{factor * value:#.3g}"
    if baseline is None or baseline is result:
        return text
    return f"{text} ({value / getattr(baseline, figure):.2f}×)"


def cells(result: Measurement | None, baseline: Measurement | None) -> list[str]:
    if result is None:
        return [""] * (len(HEADINGS) - 3) + ["failed"]
    score = result.score
    return [
        with_ratio("first_process", result, baseline),
        with_ratio("process", result, baseline),
        with_ratio("repeat", result, baseline, 1000),
        "" if result.warm_repeat is None else with_ratio("warm_repeat", result, None, 1000),
        with_ratio("memory", result, baseline),
        f"{score.cost_error:+.1e}",
        f"{score.miss:.1e}",
        f"{score.violation:.1e}",
        ("yes" if score.accurate else "no") if result.converged else "not converged",
    ]


def markdown(results: Results) -> str:
    rows = [HEADINGS, ["---"] * len(HEADINGS)]
    for (problem, tool), result in results.items():
        rows.append([problem, tool, *cells(result, results.get((problem, "ocpdsl")))])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + "\n\n" + NOTES
