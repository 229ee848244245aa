"""Time and memory of the default fit and a prediction, against points, neighbours and dimensions."""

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


def main() -> None:
    args = parser(__doc__).parse_args()
    tables = {}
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
