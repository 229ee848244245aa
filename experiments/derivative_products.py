"""Products and spectra of D-SKI and D-SKIP beside the dense kernel's."""

from torch_muygps.derivatives import DSKIKernel, DSKIPKernel  # isort: skip

import torch
from common import parser, write_picture, write_table
from gpytorch.kernels import RBFKernelGrad
from matplotlib.figure import Figure
from torch import Tensor

from torch_muygps.derivatives.exact import ExactCovariance
from torch_muygps.derivatives.profiles import spline_radius

SQUARE = [[0, 0], [1, 1]]


def dense(points: Tensor, lengthscale: float | None, gradients: bool) -> Tensor:
    """Return GPyTorch's matrix, or without a lengthscale the spline's closed form."""
    if lengthscale is None:
        radius = points.new_full((2,), spline_radius(2**0.5, 2))
        covariance = ExactCovariance("spline", points, radius, gradients)
        return covariance.columns(torch.arange(covariance.size))
    kernel = RBFKernelGrad().double()
    kernel.lengthscale = lengthscale
    return kernel(points).to_dense()


@torch.no_grad()
def main() -> None:
    args = parser(__doc__).parse_args()
    torch.manual_seed(0)
    size, fine = (120, 60) if args.quick else (1800, 1500)
    cases = [
        ("D-SKI, default grid", 2, 0.2, DSKIKernel()),
        ("D-SKI, 100² B-spline", 2, 0.2, DSKIKernel(grid_size=100)),
        ("D-SKI, 100² convolution", 2, 0.2, DSKIKernel(grid_size=100, interpolation="convolution")),
        ("D-SKI, default grid", 3, 0.4, DSKIKernel()),
        ("D-SKIP", 4, 0.5, DSKIPKernel()),
        ("D-SKIP", 11, 1.35, DSKIPKernel()),
        ("Spline SKI, 200²", 2, None, DSKIKernel("spline", grid_bounds=SQUARE, gradients=False)),
        ("Spline D-SKI, 200²", 2, None, DSKIKernel("spline", grid_bounds=SQUARE)),
        (f"Spline D-SKI, {fine}²", 2, None, DSKIKernel("spline", grid_bounds=SQUARE, grid_size=fine)),
    ]
    figure, rows = Figure(figsize=(11, 3.3), layout="constrained"), []
    panels = dict(zip((0, 5, 7), figure.subplots(1, 3), strict=True))
    for number, (name, dim, lengthscale, kernel) in enumerate(cases):
        points = torch.rand(size // (dim + 1), dim, dtype=torch.float64)
        kernel = kernel.double()
        if lengthscale:
            kernel.lengthscale = lengthscale
        exact, operator = dense(points, lengthscale, kernel.gradients), kernel(points)
        vectors = torch.randn(len(exact), 10, dtype=torch.float64)
        error = (operator @ vectors - exact @ vectors).norm() / (exact @ vectors).norm()
        rows.append({"Kernel": name, "d": dim, "Lengthscale": lengthscale, "Product error": f"{error:.1e}"})
        if number in panels:
            true, approximate = (torch.linalg.eigvalsh(each).flip(0) for each in (exact, operator.to_dense()))
            rows[-1]["Eigenvalue error"] = f"{(true - approximate).abs().max() / true[0]:.1e}"
            shown = int((true > 1e-12 * true[0]).sum())
            panels[number].semilogy(true[:shown], linewidth=4, color="lightgrey", label="dense")
            panels[number].semilogy(approximate[:shown], linestyle="--", label="structured")
            panels[number].set(title=f"{name}, {dim}-D", xlabel="index", ylabel="eigenvalue")
    panels[0].legend()
    write_table(args, "derivative_products", rows)
    write_picture(args, "derivative_spectra", figure)


if __name__ == "__main__":
    main()
