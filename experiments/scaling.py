"""Time and memory of the default fit and a prediction, against points, neighbours and dimensions."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from common import parser, write_picture, write_table
from matplotlib.figure import Figure
from support import measure

SWEEPS = {
    "n": [(count, 10**6, 50, 2) for count in (10**4, 10**5, 10**6, 10**7)],
    "k": [(10**5, 10**5, k, 2) for k in (12, 25, 50, 100)],
    "d": [(10**5, 10**4, 50, dim) for dim in (1, 3, 8, 20)],
}
"""For each quantity that varies: the points, queries, neighbours and dimensions of each run."""

QUICK_SWEEPS = {
    "n": [(300, 100, 10, 2), (3000, 100, 10, 2)],
    "k": [(300, 100, 20, 2)],
    "d": [(300, 100, 10, 3)],
}
LABELS = {"n": "training points", "k": "neighbours", "d": "dimensions"}


def plot(tables: dict[str, list[dict[str, Any]]]) -> Figure:
    """Seconds above and memory below, one column for each sweep."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    panels = figure.subplots(2, len(tables), sharex="col", sharey="row", height_ratios=(2, 1))
    for (name, rows), (times, memory) in zip(tables.items(), panels.T, strict=True):
        sizes = [int(str(row[name]).replace(",", "")) for row in rows]
        for step in ("fit", "predict"):
            times.loglog(sizes, [row[f"{step} (s)"] for row in rows], "o-", label=step)
        memory.plot(sizes, [row["peak (GB)"] for row in rows], "o-", color="black")
        times.set_title(f"{rows[0]['queries']} queries")
        memory.set(xlabel=LABELS[name], ylim=(0, 3))
        memory.set_xticks(sizes, [str(row[name]) for row in rows])
        memory.set_xticks([], minor=True)
        for axes in (times, memory):
            axes.grid(alpha=0.3)
    panels[0, 0].set_ylabel("seconds")
    panels[1, 0].set_ylabel("peak memory (GB)")
    panels[0, 0].legend()
    return figure


def on_a_busy_machine(quick: bool) -> list[dict[str, Any]]:
    """One process of fits alone, and one on each core at once. Every process may use all cores."""
    rows: list[dict[str, Any]] = []
    for count in (1,) if quick else (1, os.cpu_count() or 1):
        work = partial(measure.run, "synthetic.repeated_fit", isolated=not quick)
        with ThreadPoolExecutor(count) as pool:
            seconds = max(pool.map(work, [100 if quick else 3000] * count, [1 if quick else 9] * count))
        rows.append(
            {"processes": count, "fit (s)": seconds, "ratio": seconds / rows[0]["fit (s)"] if rows else 1.0}
        )
    return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--no-sweeps", action="store_true", help="time only the map and the busy machine")
    args, tables = options.parse_args(), {}
    sizes = (500, 20) if args.quick else (10**5, 1000)
    write_table(args, "scaling_map", measure.run("synthetic.map_by_rule", *sizes, isolated=not args.quick))
    write_table(args, "scaling_busy", on_a_busy_machine(args.quick))
    if args.no_sweeps:
        return
    for name, runs in (QUICK_SWEEPS if args.quick else SWEEPS).items():
        tables[name] = [
            measure.run(
                "synthetic.fit_and_predict", *sizes, 128 if args.quick else None, isolated=not args.quick
            )
            for sizes in runs
        ]
        write_table(args, f"scaling_{name}", tables[name])
    write_picture(args, "scaling", plot(tables))


if __name__ == "__main__":
    main()
