"""The default fit in twelve dimensions as the points grow, and D-SKIP beside the exact method."""

import time
import warnings

from common import parser, write_table
from support.gradient_functions import FUNCTIONS, relative_rmse

from torch_muygps import DerivativeGP, fit

CASES = [("Friedman", 2000), ("Arm", 150)]


def measure(name: str, count: int, method: str) -> dict:
    """Fit exact values and gradients, and predict at 2,000 other points. Times are processor seconds,
    summed over the threads.
    """
    model = DerivativeGP(*FUNCTIONS[name].sample(count, seed=0), method=method)
    queries, truth, _ = FUNCTIONS[name].sample(min(2000, 20 * count), seed=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        fit(model, seed=0)
        fitted = time.process_time()
        prediction = model.predict(queries)
        end = time.process_time()
    low, high = prediction.interval(0.95)
    return {
        "Inputs": queries.shape[1],
        "Points": count,
        "Method": model.method,
        "Fit (s)": round(fitted - start, 1),
        "Predict (s)": round(end - fitted, 1),
        "Relative RMSE": f"{relative_rmse(prediction.mean, truth):.1e}",
        "95% coverage": round(float(((low <= truth) & (truth <= high)).double().mean()), 3),
        "Warnings": ", ".join(sorted({each.category.__name__ for each in caught})),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=["sizes", "methods"], help="make one of the two tables")
    options.add_argument("--counts", type=int, nargs="+", default=[150, 500, 1500], help="numbers of points")
    args = options.parse_args()
    if args.only != "methods":
        counts = [8] if args.quick else args.counts
        write_table(args, "derivative_sizes", [measure("Arm", count, "auto") for count in counts])
    if args.only != "sizes":
        cases = [("Friedman", 8)] if args.quick else CASES
        rows = [measure(*case, method) for case in cases for method in ("exact", "dskip")]
        write_table(args, "derivative_methods", rows)


if __name__ == "__main__":
    main()
