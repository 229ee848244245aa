"""MuyGPyS, GPBoost and PyKrige, each used as its own documentation shows."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from support.measure import peak_gb, timed

NN_COUNT = 50
_VARIOGRAM_SAMPLE = 5000
_QUERIES_PER_TILE = 100


def muygpys(data: SimpleNamespace, start: dict[str, float], batch: np.ndarray) -> dict[str, Any]:
    """Fit nu and the lengthscale by leave-one-out likelihood on the rows ``batch``, then predict."""
    from MuyGPyS.gp import MuyGPS
    from MuyGPyS.gp.deformation import Isotropy, l2
    from MuyGPyS.gp.hyperparameter import FixedScale, Parameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.neighbors import NN_Wrapper
    from MuyGPyS.optimize import L_BFGS_B_optimize
    from MuyGPyS.optimize.loss import lool_fn

    deviation = start["scale"] ** 0.5
    x, y = data.train_x, (data.train_y - start["mean"]) / deviation

    def fit() -> MuyGPS:
        lengthscale = Parameter(start["lengthscale"], (1e-3, 10.0))
        kernel = Matern(smoothness=Parameter(start["nu"], (0.1, 5.0)), deformation=Isotropy(l2, lengthscale))
        model = MuyGPS(kernel, HomoscedasticNoise(start["nugget"]), FixedScale())
        neighbors, _ = NN_Wrapper(x, NN_COUNT).get_batch_nns(batch)
        cross, among, targets, near = model.make_train_tensors(batch, neighbors, x, y)
        return L_BFGS_B_optimize(model, targets, near, cross, among, loss_fn=lool_fn)

    model, fit_seconds = timed(fit)

    def predict() -> tuple[np.ndarray, ...]:
        neighbors, _ = NN_Wrapper(x, NN_COUNT).get_nns(data.test_x)
        rows = np.arange(len(neighbors))
        cross, among, near = model.make_predict_tensors(rows, neighbors, data.test_x, x, y)
        cross, among = model.kernel(cross), model.kernel(among)
        return model.posterior_mean(among, cross, near), model.posterior_variance(among, cross), neighbors

    (mean, latent, neighbors), predict_seconds = timed(predict)
    names, values, _ = model.get_opt_params()
    fitted = dict(zip(names, map(float, values), strict=True))
    return {
        "fit": fit_seconds,
        "predict": predict_seconds,
        "peak": peak_gb(),
        "hyperparameters": start | {"nu": fitted["smoothness"], "lengthscale": fitted["length_scale"]},
        "mean": start["mean"] + deviation * mean,
        "latent": start["scale"] * latent,
        "variance": start["scale"] * (latent + start["nugget"]),
        "neighbors": neighbors,
    }


def gpboost(data: SimpleNamespace) -> dict[str, Any]:
    """Fit Vecchia's approximation with an exponential kernel and 20 neighbours, then predict from 50."""
    from gpboost import GPModel

    def fit() -> GPModel:
        model = GPModel(
            gp_coords=data.train_x, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=data.train_y, X=np.ones((len(data.train_y), 1)))
        return model

    model, fit_seconds = timed(fit)
    model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=NN_COUNT)
    ones = np.ones((len(data.test_x), 1))
    result, predict_seconds = timed(
        lambda: model.predict(
            gp_coords_pred=data.test_x, X_pred=ones, predict_var=True, predict_response=True
        )
    )
    return {
        "fit": fit_seconds,
        "predict": predict_seconds,
        "peak": peak_gb(),
        "mean": result["mu"],
        "variance": result["var"],
    }


def pykrige(data: SimpleNamespace) -> dict[str, Any]:
    """Moving-window ordinary kriging from 50 neighbours, with an exponential variogram.

    PyKrige builds a matrix of all pairs even for a window. So the variogram is fitted to a sample, and each
    tile of queries gets only the points that its windows hold, which changes no result.
    """
    from pykrige.ok import OrdinaryKriging
    from scipy.spatial import KDTree

    def build(rows: np.ndarray, **options: Any) -> OrdinaryKriging:
        return OrdinaryKriging(*data.train_x[rows].T, data.train_y[rows], "exponential", **options)

    sample = np.random.default_rng(0).permutation(len(data.train_y))[:_VARIOGRAM_SAMPLE]
    model, fit_seconds = timed(lambda: build(sample, nlags=50, weight=True))
    variogram = dict(zip(("psill", "range", "nugget"), model.variogram_model_parameters, strict=True))

    def predict() -> np.ndarray:
        result = np.empty((2, len(data.test_x)))
        windows = KDTree(data.train_x).query(data.test_x, NN_COUNT)[1]
        order = KDTree(data.test_x).indices
        for tile in np.array_split(order, 1 + len(order) // _QUERIES_PER_TILE):
            local = build(np.unique(windows[tile]), variogram_parameters=variogram)
            result[:, tile] = local.execute(
                "points", *data.test_x[tile].T, backend="C", n_closest_points=NN_COUNT
            )
        return result

    (mean, variance), predict_seconds = timed(predict)
    return {
        "fit": fit_seconds,
        "predict": predict_seconds,
        "peak": peak_gb(),
        "mean": mean,
        "variance": variance,
    }
