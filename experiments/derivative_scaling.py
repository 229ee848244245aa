"""How the time of a product grows with the number of points."""

import time

import numpy as np
import torch
from common import parser, write_picture, write_table
from matplotlib.figure import Figure

from torch_muygps import DSKIKernel, DSKIPKernel
from torch_muygps.derivatives.exact import ExactCovariance


@torch.no_grad()
def measure(kernel: DSKIKernel | DSKIPKernel, count: int, dim: int) -> tuple[float, float, float]:
    """Return processor seconds to build the operator and for the quickest of five products, and its error."""
    points = torch.rand(count, dim, dtype=torch.float64)
    vector = torch.randn(count * (dim + 1), 1, dtype=torch.float64)
    clock = [time.process_time()]
    operator = kernel(points).evaluate_kernel()
    for _ in range(6):
        product = operator @ vector
        clock.append(time.process_time())
    build, *products = np.diff(clock)
    rows = torch.randperm(len(vector))[:100]
    exact = ExactCovariance("rbf", points, kernel.lengthscale[0].expand(dim), True).columns(rows).T @ vector
    return float(build), float(min(products)), float((product[rows] - exact).norm() / exact.norm())


def main() -> None:
    args = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    cases = [("D-SKI", DSKIKernel(), 2, 0.1, 100_000), ("D-SKIP", DSKIPKernel(), 11, 1.35, 10_000)]
    figure, rows = Figure(figsize=(9, 3.3), layout="constrained"), []
    for axes, (name, kernel, dim, lengthscale, largest) in zip(figure.subplots(1, 2), cases, strict=True):
        kernel.double().lengthscale = lengthscale
        counts = np.array([10, 20] if args.quick else [largest // share for share in (8, 4, 2, 1)])
        measure(kernel, 10, dim)
        builds, products, errors = np.array([measure(kernel, int(count), dim) for count in counts]).T
        rows += [
            {
                "Kernel": f"{name}, {dim}-D",
                "Points": f"{count:,}",
                "Build (s)": round(build, 2),
                "Product (ms)": round(1e3 * product, 1),
                "Product per point (µs)": round(1e6 * product / count, 2),
                "Product error": f"{error:.1e}",
            }
            for count, build, product, error in zip(counts, builds, products, errors, strict=True)
        ]
        axes.loglog(counts, products, "o-", label="product")
        axes.loglog(counts, builds, "s-", label="build")
        axes.loglog(counts, products[-1] * counts / counts[-1], ":", color="grey", label="linear")
        axes.set(title=f"{name}, {dim}-D", xlabel="points", ylabel="seconds")
        axes.set_xticks(counts, [f"{count:,}" for count in counts])
        axes.set_xticks([], minor=True)
    axes.legend()
    write_table(args, "derivative_scaling", rows)
    write_picture(args, "derivative_scaling", figure)


if __name__ == "__main__":
    main()
