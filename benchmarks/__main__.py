"""Run every benchmark, and write the manual's tables and plot."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from . import dependence, families, linear, panels, report, robustify, runners, workloads
from .data import Problem
from .measure import in_new_process
from .report import duration, lead, markdown

FIXED_P, FIXED_N = 20, 10_000
HEADLINE = [Problem(1_000_000, 20), Problem(100_000, 200), Problem(FIXED_N, 500), Problem(500, 8)]
OTHERS = [*(Problem(10**k, FIXED_P) for k in (3, 4, 5)), *(Problem(FIXED_N, p) for p in (5, 100))]


def growth_table(n: int) -> str:
    rows = []
    for variant in workloads.GROWTH:
        small, large = in_new_process(workloads.growth, variant, n)
        rows.append([variant, duration(small), duration(large), f"{large / small:.1f}x"])
    header = ["20 covariates", f"{n:,} rows", f"{10 * n:,} rows", "ratio"]
    return markdown("Ten times the rows", header, rows)


def loops_table(rounds: int, draws: int = 4000) -> str:
    timed = {
        f"{draws:,} {method} draws, 10,000 rows, 10 covariates": in_new_process(
            workloads.resampling, method, draws, rounds
        )
        for method in ("polya", "dirichlet")
    }
    *times, count = in_new_process(workloads.vibration_study)
    timed[f"vibration: {count:,} regressions, 565 rows, 8 covariates"] = times
    rows = [[work, duration(a), lead(b / a)] for work, (a, b) in timed.items()]
    return markdown("Against loops of statsmodels fits", ["work", "pymc_mdp", "loop"], rows)


def dummies_table(rounds: int) -> str:
    ours, limit = in_new_process(workloads.many_dummies, rounds)
    row = ["1,000 dummies, 20,000 rows, 200 clusters", duration(ours), f"{ours / limit:.1f}"]
    return markdown("Many dummies", ["work", "pymc_mdp", f"ours over {runners.LIMIT}"], [row])


def large_table() -> str:
    wide, tall, rows = Problem(200, 5000), Problem(1_000_000, 10), []
    for problem, method in ((wide, "sandwich"), (tall, "polya"), (tall, "dirichlet")):
        time, megabytes = in_new_process(workloads.alone, problem, {"method": method})
        work = f"{method}, 4,000 draws, {problem.n:,} rows, {problem.p:,} covariates"
        rows.append([work, duration(time), f"{megabytes:,.0f}"])
    time = in_new_process(workloads.all_subsets, 15)
    rows.append(["vibration: all subsets of 15 adjusters, 10,000 rows", duration(time), ""])
    time = in_new_process(workloads.nuts, Problem(500, 8))
    rows.append(["NUTS on `models.heteroscedastic`, 500 rows, 8 covariates", duration(time), ""])
    return markdown("Large jobs", ["work", "time", "peak MB beyond the data"], rows)


def tables(is_quick: bool, output: Path | None) -> Iterator[str]:
    problems, rounds = (HEADLINE, 1) if is_quick else (HEADLINE + OTHERS, 5)
    divisor = 10 if is_quick else 1
    yield report.machine()
    for door in runners.TOOLS:
        seconds = linear.timed(door, problems, rounds, with_r=not is_quick)
        yield linear.time_table(door, seconds)
        if output and door == "formula" and not is_quick:
            report.plot(seconds, FIXED_P, FIXED_N, output / "benchmarks.png")
    yield dummies_table(rounds)
    yield loops_table(rounds)
    yield families.table(10**6 // divisor, min(rounds, 3))
    yield panels.table(10**6 // divisor, rounds, growth_from=10**6 // divisor)
    yield dependence.table(10**6 // divisor, rounds)
    yield robustify.table(4000, 10**5 // divisor**2)
    if not is_quick:
        yield linear.memory_table(HEADLINE[:2])
        yield growth_table(10**6)
        yield large_table()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer and smaller, in five minutes")
    parser.add_argument("--output", type=Path, help="docs/measured, unless --quick")
    options = parser.parse_args()
    output = options.output or (None if options.quick else Path("docs/measured"))
    if output:
        output.mkdir(parents=True, exist_ok=True)
    parts = []
    for part in tables(options.quick, output):
        print(part, flush=True)
        parts.append(part)
    if output:
        (output / "benchmarks.md").write_text("\n".join(parts))


if __name__ == "__main__":
    main()
