"""The Stanford bunny as the zero set of a spline GP, from noisy points and normals."""

import resource
import sys

import numpy as np
from common import data_file, parser, write_picture, write_table
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.io import loadmat
from scipy.spatial import cKDTree
from skimage.measure import marching_cubes

from torch_muygps import DerivativeGP, fit

POSITION_NOISE, NORMAL_NOISE = 0.01, 0.1
NEAR_DATA = 0.032  # The scan has holes, and the zero set has sheets far from any point.


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-30)


def draw(
    axes: Axes, vertices: np.ndarray, faces: np.ndarray, title: str, errors: np.ndarray | None = None
) -> PolyCollection:
    """Paint the triangles from back to front, shaded by a light or coloured by their errors."""
    faces = faces[np.argsort(vertices[faces, 2].mean(1))]
    corners = vertices[faces]
    mesh = PolyCollection(corners[..., :2], antialiased=False, linewidths=0)
    if errors is None:
        normals = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        mesh.set(array=np.abs(normals @ [0.35, 0.45, 0.82]), cmap="gray", clim=(-0.2, 1.15))
    else:
        mesh.set(array=errors[faces].mean(1), cmap="viridis", clim=(0, POSITION_NOISE))
    axes.add_collection(mesh)
    axes.set(title=title, aspect="equal", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    axes.set_axis_off()
    return mesh


def surface_samples(vertices: np.ndarray, faces: np.ndarray) -> cKDTree:
    """Index ten points on each triangle, so that the nearest one is close to the nearest on the surface."""
    weights = (
        np.array([(i + 1 / 3, j + 1 / 3, 3 - i - j + 1 / 3) for i in range(4) for j in range(4 - i)]) / 4
    )
    return cKDTree((weights @ vertices[faces]).reshape(-1, 3))


def main() -> None:
    args = parser(__doc__).parse_args()
    mesh = loadmat(data_file(args, "bunny/bunny.mat"), simplify_cells=True)["obj"]
    vertices, faces = mesh["v"] - mesh["v"].min(0), mesh["f"]["v"].astype(int) - 1
    vertices /= vertices.max()
    random = np.random.default_rng(0)
    noisy = vertices + POSITION_NOISE * random.normal(size=vertices.shape)
    normals = unit(mesh["vn"] + NORMAL_NOISE * random.normal(size=vertices.shape))
    count, pilot, grid, resolution = (300, 60, 10, 20) if args.quick else (len(noisy), 450, 30, 100)
    chosen = random.permutation(len(noisy))[:count]
    X, dY = noisy[chosen], normals[chosen]

    # The same width on every axis keeps the kernel isotropic.
    bounds = vertices.max(0) / 2 + np.array([[-0.56], [0.56]])
    small = DerivativeGP(X[:pilot], np.zeros(pilot), dY[:pilot], "spline", "exact", grid_bounds=bounds)
    fit(small, seed=0)
    model = DerivativeGP(X, np.zeros(count), dY, "spline", "dski", grid_size=grid, grid_bounds=bounds)
    model.set_hyperparameters(**small.hyperparameters())

    lattice = np.stack(np.meshgrid(*np.linspace(*bounds, resolution).T, indexing="ij"), -1)
    field = model.predict_mean(lattice.reshape(-1, 3)).reshape(lattice.shape[:3]).numpy()
    found, triangles, *_ = marching_cubes(
        field, 0.0, spacing=tuple((bounds[1] - bounds[0]) / (resolution - 1))
    )
    found += bounds[0]
    kept = cKDTree(X).query(found)[0] < NEAR_DATA * (4 if args.quick else 1)
    triangles = triangles[kept[triangles].all(1)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)

    truth = surface_samples(vertices, faces)
    errors = truth.query(found)[0]
    distances = {
        "Noisy points to the true surface": truth.query(X)[0],
        "Reconstruction to the true surface": errors[kept],
        "True vertices to the reconstruction": surface_samples(found, triangles).query(vertices)[0],
    }
    rows = [
        {
            "Distance": name,
            "Mean": f"{each.mean():.4f}",
            "Median": f"{np.median(each):.4f}",
            "95th percentile": f"{np.quantile(each, 0.95):.4f}",
        }
        for name, each in distances.items()
    ]
    write_table(args, "derivative_bunny", rows)
    size = {
        "Points": f"{count:,}",
        "Observations": f"{4 * count:,}",
        "Grid": f"{grid}³",
        "Peak memory (GB)": round(peak, 2),
    }
    write_table(args, "derivative_bunny_size", [size])

    figure = Figure(figsize=(13, 3.5), layout="constrained")
    panels = figure.subplots(1, 4)
    draw(panels[0], vertices, faces, "Truth")
    draw(panels[1], noisy, faces, "Noisy points")
    draw(panels[2], found, triangles, "D-SKI")
    figure.colorbar(draw(panels[3], found, triangles, "Distance to the truth", errors), shrink=0.8)
    write_picture(args, "derivative_bunny", figure)


if __name__ == "__main__":
    main()
