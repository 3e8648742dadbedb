"""Run every benchmark, and write the manual's tables and plot."""

import argparse
from pathlib import Path

import pandas as pd

from . import report, runners, workloads
from .data import Problem
from .measure import in_new_process
from .report import duration, markdown

FIXED_P, FIXED_N = 20, 10_000
SMALL = Problem(500, 8)
HEADLINE = [Problem(1_000_000, 20), Problem(100_000, 200)]
PROBLEMS = [
    SMALL,
    *(Problem(10**power, FIXED_P) for power in range(3, 8)),
    Problem(100_000, 200),
    *(Problem(FIXED_N, p) for p in (5, 50, 500, 5000)),
]
# One peer is enough for the widest problem, which takes minutes.
WIDEST = {"pyfixest": 500, "estimatr": 500}


def against_peers(problems: list[Problem], tools: list[str]) -> pd.DataFrame:
    rows = []
    for problem in problems:
        expected = in_new_process(runners.reference, problem)
        for tool in tools:
            if problem.p > WIDEST.get(tool, problem.p) or (tool == "NUTS" and problem != SMALL):
                continue
            if tool == "estimatr":
                measured = runners.run_estimatr(problem, expected)
            else:
                measured = in_new_process(runners.run_python, tool, problem, expected)
            rows.append([problem.n, problem.p, tool, *measured])
            print(*rows[-1], flush=True)
    return pd.DataFrame(rows, columns=["n", "p", "tool", "seconds", "megabytes"])


def headline_table(problems: list[Problem], tools: list[str]) -> str:
    tools, rows = [tool for tool in tools if tool not in ("estimatr", "NUTS")], []
    tools += [runners.LEAN_PYFIXEST] * ("pyfixest" in tools)
    for problem in problems:
        ours, *theirs = in_new_process(runners.in_turns, tools, problem, 5)
        peers = [f"{duration(time)} ({report.lead(time / ours)})" for time in theirs]
        rows.append([f"{problem.n:,}", f"{problem.p:,}", duration(ours), *peers])
    title = "Time, and our lead, with the tools taking turns"
    return markdown(title, ["rows", "covariates", *tools], rows)


def growth_table(n: int) -> str:
    rows = []
    for variant in workloads.GROWTH:
        small, large = in_new_process(workloads.growth, variant, n)
        rows.append([variant, duration(small), duration(large), f"{large / small:.1f}x"])
    header = ["20 covariates", f"{n:,} rows", f"{10 * n:,} rows", "ratio"]
    return markdown("Ten times the rows", header, rows)


def loops_table(draws: int) -> str:
    timed = {
        f"{draws:,} {method} draws, 10,000 rows, 10 covariates": in_new_process(
            workloads.resampling, method, draws
        )
        for method in ("polya", "dirichlet")
    }
    *times, count = in_new_process(workloads.vibration_study)
    timed[f"vibration: {count:,} regressions, 565 rows, 8 covariates"] = times
    rows = [[work, duration(a), duration(b), f"{b / a:.0f}x"] for work, (a, b) in timed.items()]
    return markdown("Against loops of statsmodels fits", ["work", "pymc_mdp", "loop", "lead"], rows)


def large_table(divisor: int) -> str:
    wide, tall, rows = Problem(200, 5000 // divisor), Problem(1_000_000 // divisor, 10), []
    for problem, method in ((wide, "sandwich"), (tall, "polya"), (tall, "dirichlet")):
        time, megabytes = in_new_process(workloads.alone, problem, {"method": method})
        work = f"{method}, 4,000 draws, {problem.n:,} rows, {problem.p:,} covariates"
        rows.append([work, duration(time), f"{megabytes:,.0f}"])
    adjusters = 15 if divisor == 1 else 6
    time = in_new_process(workloads.all_subsets, adjusters)
    rows.append(
        [f"vibration: all subsets of {adjusters} adjusters, 10,000 rows", duration(time), ""]
    )
    return markdown("Large jobs", ["work", "time", "peak MB beyond the data"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=Path("docs/measured"))
    options = parser.parse_args()
    tools = ["pymc_mdp", "statsmodels", "pyfixest", "estimatr", "NUTS"]
    tools = [tool for tool in tools if runners.is_installed(tool)]
    results = against_peers([Problem(FIXED_N, FIXED_P)] if options.quick else PROBLEMS, tools)
    divisor = 100 if options.quick else 1
    headline = headline_table([Problem(FIXED_N, FIXED_P)] if options.quick else HEADLINE, tools)
    parts = [report.machine(tools), headline, *report.peer_tables(results)]
    parts += [
        growth_table(10**6 // divisor),
        loops_table(max(4000 // divisor, 200)),
        large_table(divisor),
    ]
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "benchmarks.md").write_text("\n".join(parts))
    report.plot(results, FIXED_P, FIXED_N, options.output / "benchmarks.png")
    print(*parts, sep="\n")


if __name__ == "__main__":
    main()
