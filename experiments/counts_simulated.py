"""Simulated counts and presences: how often the intervals hold the true rate, and the cost of a million."""

import itertools

import numpy as np
from common import parser, write_table
from support.measure import run
from support.rates import coverages

FIELDS = 10
KINDS = {"counts": ("poisson", 0.0), "presences": ("binomial", 0.0), "rare presences": ("binomial", -2.0)}


def main() -> None:
    args, rows = parser(__doc__).parse_args(), []
    for kind, count in [("counts", 60)] if args.quick else itertools.product(KINDS, (300, 3000)):
        found = np.array(
            [coverages(*KINDS[kind], count, seed) for seed in range(1 if args.quick else FIELDS)]
        )
        shares = np.round([*found.mean(0), found[:, 1].min()], 3).tolist()
        names = "new observations", "rates", "rates, worst field"
        rows.append({"data": kind, "rows": count, **dict(zip(names, shares, strict=True))})
    write_table(args, "counts_rates", rows)
    cost = run("rates.time_counts", 100 if args.quick else 10**6, isolated=not args.quick)
    write_table(args, "counts_large", [cost])


if __name__ == "__main__":
    main()
