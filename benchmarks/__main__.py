"""Run the benchmarks, and rewrite the manual's tables and plot."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from . import (
    answers,
    dependence,
    families,
    few_clusters,
    fixest,
    linear,
    panels,
    real_data,
    report,
    robustify,
    ways_in,
    workloads,
)
from .data import Problem
from .measure import in_new_process
from .report import duration, lead, machine, markdown

FIXED_P, FIXED_N = 20, 10_000
HEADLINE = [Problem(1_000_000, 20), Problem(100_000, 200), Problem(FIXED_N, 500), Problem(500, 8)]
OTHERS = [*(Problem(10**k, FIXED_P) for k in (3, 4, 5)), *(Problem(FIXED_N, p) for p in (5, 100))]
PAGE = Path("docs/benchmarks.md")
LONG = ("real", "memory", "large")  # the tables that have no smaller form


class Size(NamedTuple):
    problems: list[Problem]
    rows: int
    rounds: int


FULL, QUICK = Size(HEADLINE + OTHERS, 10**6, 3), Size(HEADLINE, 10**5, 1)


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


def formula_table(size: Size) -> str:
    seconds = linear.timed("formula", size.problems, size.rounds)
    if size is FULL:
        report.plot(seconds, FIXED_P, FIXED_N, PAGE.with_name("images") / "benchmarks.png")
    return linear.time_table("formula", seconds)


def arrays_table(size: Size) -> str:
    return linear.time_table("arrays", linear.timed("arrays", size.problems, size.rounds))


TABLES: dict[str, Callable[[Size], str]] = {
    "fixest": lambda size: fixest.table(size.rows, 3 * size.rounds),
    "clusters": lambda size: few_clusters.table(size.rows, 3 * size.rounds),
    "formula": formula_table,
    "arrays": arrays_table,
    "families": lambda size: families.table(size.rows, min(size.rounds, 2)),
    "panels": lambda size: panels.table(size.rows, size.rounds, growth_from=size.rows),
    "time": lambda size: dependence.table(size.rows, 3 * size.rounds),
    "answers": lambda size: answers.table(size.rows, 2 * size.rounds),
    "loops": lambda size: loops_table(size.rounds),
    "real": lambda size: real_data.table(size.rounds),
    "ways": lambda size: ways_in.table(size.rows),
    "robustify": lambda size: robustify.table(4000, size.rows // 50),
    "memory": lambda size: linear.memory_table(HEADLINE[:2]),
    "growth": lambda size: growth_table(size.rows),
    "large": lambda size: large_table(),
}


def rewrite(name: str, table: str) -> None:
    """In the manual a table stands between a comment with its name and the next comment."""
    before, marker, rest = PAGE.read_text().partition(f"<!-- {name} -->\n")
    PAGE.write_text(f"{before}{marker}{table}\n{rest[rest.index('<!--') :]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="print smaller ones; write nothing")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    names = options.tables or [name for name in TABLES if not (options.quick and name in LONG)]
    for name in ("machine", *names):
        table = TABLES[name](QUICK if options.quick else FULL) if name in TABLES else machine()
        print(table, flush=True)
        if not options.quick:
            rewrite(name, table)


if __name__ == "__main__":
    main()
