"""``LocalMuyGP``: a Gaussian process that predicts each point from its nearest neighbours."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torch_muygps._support.checks import as_tensor, check_count
from torch_muygps._support.seeding import resolve_seed
from torch_muygps.core.common import as_observation_noise, per_output, require_new_noise, unwrapped
from torch_muygps.core.geometry import MetricIndex
from torch_muygps.core.hyperparameters import restored_on_error
from torch_muygps.core.local.fantasy import Fantasies, joined
from torch_muygps.core.local.groups import labels_with
from torch_muygps.core.local.held_out import leave_out
from torch_muygps.core.local.joint import joint
from torch_muygps.core.local.module import LocalModule
from torch_muygps.core.local.posterior import as_latent_normal, as_posterior, prior
from torch_muygps.core.local.predict import Predictor
from torch_muygps.core.local.regions import RegionalTotals, regional_totals
from torch_muygps.core.local.simulate import Simulation, simulate
from torch_muygps.errors import InputError
from torch_muygps.models.botorch_glue import FitRequest, is_asked_by
from torch_muygps.models.cokriging import CoKrigingGP
from torch_muygps.models.local_record import from_record, to_record
from torch_muygps.models.paths import LocalPaths
from torch_muygps.prediction import Prediction
from torch_muygps.training.dispatch import fit
from torch_muygps.training.local.standardized import in_the_better_units
from torch_muygps.training.local.surrogate import fit_surrogate

_ROUGHNESS_COUNT = 10
_LOG_NUGGETS = (-25.0, None)  # Below this BoTorch's optimiser would end among singular neighbourhoods.


class LocalMuyGP(LocalModule, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """A Gaussian process that conditions each prediction on the observations around it.

    The covariance is ``scale * (matern(nu, distance / lengthscale) + nugget * I)``. Hyperparameters start
    from the data, so nothing needs standardising. Each of several outputs has its own scale and mean, and
    on request its own kernel. The model keeps a copy of the data and computes in float64. Where the
    data call for it, ``fit`` adds a local scale and Student-t tails to the predictions, and where places
    recur on many dates, their history.

    Inputs are in the data's units in every method and both modes. With an outcome transform, GPyTorch's
    methods work in the units of ``train_targets``, and BoTorch's in those of ``train_Y``.

    Args:
        train_X: Locations, ``n x d`` or ``n``: a tensor, array or data frame. Dates and durations count in
            days. Later frames with the same column names are matched by name.
        train_Y: Observations, ``n``, ``n x 1`` or ``n x m``.
        train_Yvar: Known noise variances, ``n`` or ``n x m``. With them the nugget starts frozen at zero.
            A likelihood in this place, as GPyTorch's models take it, is read as ``likelihood``.
        likelihood: A GPyTorch Gaussian likelihood, in place of the nugget.
        covar_module: A GPyTorch kernel, in place of the Matern. One that is no ``ScaleKernel`` is wrapped in
            one that starts at 1.
        mean_module: A GPyTorch mean, in place of the constant.
        outcome_transform: A BoTorch outcome transform.
        input_transform: A BoTorch input transform, or a feature network that maps ``n x d`` to ``n x p``.
        nn_count: The number of neighbours. Unless you give it, ``fit`` chooses it. With ``n`` or more the
            model is the exact GP.
        anisotropy: ``"none"``, ``"diagonal"`` (a lengthscale per axis), ``"full"`` (any rotation), or
            ``"auto"`` for the richest that the data support.
        neighbors: The search: ``"kdtree"``, ``"keops"``, ``"torch"`` or ``"auto"``.
        engine: ``"torch"``, ``"fused"`` (compiled, for the Matern kernel on a CPU) or ``"auto"``.
        coordinates: ``"euclidean"``, or ``"lonlat"`` if the first two inputs are longitude and latitude in
            degrees. They share one lengthscale, in degrees of arc (111.2 km on the Earth), and each further
            input has its own.
        covariates: ``n x c`` or ``n`` values that enter the trend, and not the distance. Text and
            ``category`` columns are classes, and NaN is a missing value. Later tables go by name.
        products: How a large joint covariance multiplies vectors: ``"keops"``, ``"torch"``, or ``"auto"`` for
            the faster.
        limits: ``(lower, upper)`` that no value can pass, such as ``(0, None)`` for rain. Each end is None, a
            number, or one for each output. Any probability beyond a limit moves onto it.
        groups: ``n`` labels: the track, station, hole or instrument behind each row. The rows of a group
            share an offset, whose variance is learned.
        neighborhood: ``"nearest"``; ``"sectors"`` to take neighbours from all sides; or ``"patches"`` to
            blend patches of ``3 * nn_count`` rows, for a map without seams. Those two take up to three
            inputs. ``"auto"`` is the nearest, until a default ``fit`` that may choose the count picks one.
        trend: ``"auto"`` lets the default fit learn curved effects and interactions of the covariates, and
            shrink what the data do not support. ``"linear"`` keeps plain slopes.
        family: For values that are not normal: ``"poisson"`` or ``"negative_binomial"`` for counts,
            ``"binomial"`` for presences and successes, or ``"hurdle"`` for zeros and positive amounts.
            GPyTorch's ``BernoulliLikelihood``, here or as ``likelihood``, stands for ``"binomial"``. The
            hyperparameters, and the model's call, then describe the field on the scale of the link.
        exposure: The effort, area or population behind each count or amount, ``n``. By default 1.
        trials: The number of trials behind each binomial row, ``n``. By default 1.
        censored: Marks the rows whose value is only an upper bound, such as a detection limit: ``n`` or
            ``n x m``. Values that lie on one of ``limits`` are bounds too, unless this is False.
        cokriging: Whether the outputs are correlated, with NaN in ``train_Y`` for what was not measured. The
            model is then a ``CoKrigingGP``, which lists the arguments that it takes.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if not (options.get("cokriging") and cls is LocalMuyGP):
            return super().__new__(cls)
        signature, taken = inspect.signature(cls), inspect.signature(CoKrigingGP).parameters
        given = signature.bind(*arguments, **options).arguments
        for name in given.keys() - {*taken, "cokriging"}:
            default = signature.parameters[name].default
            if type(given[name]) is not type(default) or given[name] != default:
                hint = " Give a covariate as a further column of train_Y." * (name == "covariates")
                raise InputError(f"{name} cannot go with cokriging.{hint}")
        return CoKrigingGP(**{name: value for name, value in given.items() if name in taken})

    __new__.__signature__ = inspect.signature(LocalModule.__init__)  # type: ignore[attr-defined]  # Ax reads it.

    def predict(
        self,
        X: Any,
        *,
        covariates: Any = None,
        noise: Any = None,
        nn_count: int | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Prediction:
        """Predict at ``X``, in chunks and without autograd.

        Args:
            X: ``q x d`` points.
            covariates: ``q x c``. Needed if the model has covariates.
            noise: Known noise variance of the new observations, a scalar, ``q`` or ``q x m``. It adds to the
                nugget. By default it is the usual size of ``train_Yvar``, or zero.
            nn_count: The number of neighbours, if not the model's. More help most in wide gaps.
            chunk_size: Queries per chunk. It bounds memory and does not change the result.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
            groups: ``q`` labels, if the model has groups. A query of a known group gets its offset. Any other
                is of a new group, whose unknown offset counts as noise.
            exposure: That of the new observations, a number or ``q``. Needed if the model was given any.
            trials: The same for a binomial model. With any family, the result also has a ``rate``.
        """
        return Predictor(self.process("predict"), nn_count, chunk_size, progress).predict(
            X, covariates, noise, groups, exposure=exposure, trials=trials
        )

    def leave_one_out(
        self, *, nn_count: int | None = None, chunk_size: int | None = None, progress: bool | None = None
    ) -> Prediction:
        """Predict each training point from the others. The arguments are those of ``predict``."""
        return Predictor(self.process("leave_one_out"), nn_count, chunk_size, progress).leave_one_out()

    def simulate(
        self,
        X: Any,
        count: int = 1,
        *,
        seed: int | None = None,
        observation_noise: Any = False,
        covariates: Any = None,
        groups: Any = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Tensor:
        """Return ``count`` draws of the field given the data: ``count x q``, or ``count x q x m``.

        At each point they follow ``predict``'s distribution, and between points the posterior's correlation.
        Time is linear in ``q`` and ``count``.

        Args:
            X: ``q x d`` points.
            count: The number of draws.
            seed: Names the draws. With the same seed, a draw has the same value at a point, to rounding,
                whatever the other points and ``count``.
            observation_noise: False for the noise-free field; True for new observations; or their known
                variances, as ``predict``'s ``noise``.
            covariates: ``q x c``. Needed if the model has covariates.
            groups: As for ``predict``.
            chunk_size: Queries per chunk. It bounds memory.
            progress: Whether to draw a progress bar. By default, for long work on a terminal.
            exposure: As for ``predict``. A family's noise-free draws are of the rate, times any of this.
            trials: The same for a binomial model.
        """
        simulation = Simulation(self.process("simulate"), check_count(count, "count"), resolve_seed(seed))
        options = covariates, groups, observation_noise, chunk_size, progress
        return simulate(simulation, X, *options, exposure=exposure, trials=trials)

    def totals(
        self,
        X: Any,
        regions: Any = None,
        *,
        weights: Any = None,
        of: Callable[[Tensor], Tensor] | None = None,
        count: int = 1024,
        seed: int | None = None,
        observation_noise: Any = False,
        covariates: Any = None,
        groups: Any = None,
        progress: bool | None = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> RegionalTotals:
        """Return the total and the average of the field in each region, with their uncertainty.

        Args:
            X: ``q x d`` points that cover the regions.
            regions: Each point's label, ``q``. A missing one is in no region. By default all are in one.
            weights: The area or volume that each point stands for: a number, or ``q``.
            of: Turns each value into what is added up, as ``lambda depth: depth > 0`` gives a flooded area.
            count: The number of draws, which come in mirrored pairs. Only their sums are kept.
            seed: As for ``simulate``.
            observation_noise: As for ``simulate``.
            covariates: As for ``simulate``.
            groups: As for ``simulate``.
            progress: As for ``simulate``.
            exposure: As for ``simulate``.
            trials: As for ``simulate``.
        """
        pairs = (check_count(count, "count", minimum=4) + 1) // 2
        simulation = Simulation(self.process("totals"), pairs, resolve_seed(seed))
        return regional_totals(
            simulation,
            X,
            regions,
            weights,
            [of],
            covariates=covariates,
            groups=groups,
            observation_noise=observation_noise,
            progress=progress,
            exposure=exposure,
            trials=trials,
        )[0]

    def sample_paths(self, count: int = 1, *, seed: int | None = None) -> LocalPaths:
        """Return the noise-free draws of ``simulate`` as a function, differentiable in its points."""
        return LocalPaths(self, torch.Size([check_count(count, "count")]), resolve_seed(seed))

    @torch.no_grad()
    def distance_to_data(self, X: Any) -> Tensor:
        """The plain distance from each of ``q x d`` points to the nearest training site, in ``X``'s units."""
        data = self.training_data
        sites = data.to_sites(data.inputs, "train_X")
        index = MetricIndex(sites, sites.new_ones(sites.shape[1]), self.neighbors)
        return index.query(data.to_sites(data.queries(X), "X"), 1)[0][:, 0]

    @torch.no_grad()
    def roughness(self, X: Any) -> Tensor:
        """The standard deviation of the ten observations nearest to each of ``q x d`` points.

        It is in the units of ``train_targets``, and with several outputs it is their root mean square.
        """
        process = self.process(pooled=False)
        rows = process.index().query(process.data.embed(process.data.queries(X)), _ROUGHNESS_COUNT)[1]
        return process.data.held.targets[rows].double().var(1, correction=0).mean(1).sqrt()

    def metric(self) -> Tensor:
        """The metric in which neighbours are searched: inverse lengthscales, or a matrix."""
        return self.process(pooled=False).metric()

    def __call__(self, x: Any, *, covariates: Any = None, rows: Any = None) -> MultivariateNormal:
        """Return the latent function's distribution at ``... x q x d`` points. Outputs are a last batch axis.

        In training mode, rows of ``train_X`` are each predicted from the rest of the training set, and the
        covariance is diagonal. Otherwise it is the lazy joint covariance of the predictions.

        Args:
            x: The points. A vector is ``q`` points in one dimension.
            covariates: ``... x q x c``, at new points of a model that has covariates.
            rows: In training mode, the index of each point in ``train_X``. Without it a mini-batch leaves
                out every observation at a repeated input, not just one.
        """
        if type(self).forward is not LocalMuyGP.forward:
            raise InputError(
                f"{type(self).__name__} overrides forward, which LocalMuyGP does not predict from. Pass "
                "mean_module, covar_module, or a feature network as input_transform."
            )
        if settings.prior_mode.on():
            return self.forward(x, covariates=covariates)
        X = self.batched_queries(x, "X")
        if rows is not None and not self.training:
            raise InputError("rows names training points to leave out, which needs model.train().")
        if self.training and self.fantasies is None:
            by_row = self.process(pooled=False)
            if torch.is_grad_enabled():  # Gradient steps train what the outputs share.
                by_row = replace(by_row, hyper=replace(by_row.hyper, output_values=X.new_zeros(0, 0)))
            if (left_out := leave_out(by_row, X, rows)) is not None:
                self.require_plain_values("Training mode, which model.eval() ends,")
                return left_out.as_normal(by_row.hyper, X.dtype)
        process = self.process()
        result = joint(process, self.fantasies, X, process.data.covariates_at(covariates, X))
        return as_latent_normal(process, result, X.dtype, self.products)

    def forward(self, x: Any, *, covariates: Any = None) -> MultivariateNormal:
        """Return the prior, as in every GPyTorch model. To train or predict, call the model itself."""
        process, X = self.process(pooled=False), self.batched_queries(x, "X")
        if is_asked_by("botorch.cross_validation") and not self.process().is_plain_dense_gp():
            raise InputError(
                "loo_cv would score a dense stationary GP, which this model is not. Use "
                "model.leave_one_out(), or torch_muygps.cross_validate(model)."
            )
        return prior(process, X, process.data.covariates_at(covariates, X))

    def posterior(  # type: ignore[override]
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        *,
        covariates: Any = None,
    ) -> Posterior:
        """Return the joint posterior at ``... x q x d`` points, in the data's units, differentiable in them.

        Args:
            X: The points.
            output_indices: The outputs wanted, if not all. They are independent.
            observation_noise: Whether to add the model's noise; or ``... x q x m`` variances to add, in the
                units of ``train_targets``.
            posterior_transform: A BoTorch posterior transform.
            covariates: ``... x q x c``, if the model has covariates.
        """
        if self.family:
            self.require_plain_values("BoTorch's posterior")
        process, X = self.process(), self.batched_queries(X, "X")
        if self.training:
            self.eval()
        result = joint(process, self.fantasies, X, process.data.covariates_at(covariates, X))
        posterior = as_posterior(
            process, result, output_indices, as_observation_noise(observation_noise), X.dtype, self.products
        )
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(  # type: ignore[override]
        self, X: Any, Y: Any, noise: Any = None, *, covariates: Any = None, groups: Any = None
    ) -> Self:
        """Return a copy that has also seen ``Y`` (``... x r x m``) at ``X`` (``... x r x d``).

        Batch dimensions or gradients make a fantasy model, which shares this one's data and offers only
        ``posterior``, calls and further conditioning. So does ``noise`` in a model without ``train_Yvar``.

        Args:
            X: The new points.
            Y: The new observations, in the data's units.
            noise: Their variances, ``... x r x m``, in the units of ``train_targets``. It is needed with
                ``train_Yvar``, and without it takes the place of the learned noise.
            covariates: ``... x r x c``, if the model has covariates.
            groups: ``r`` labels, if the model has groups. By default, and always in a fantasy model, each new
                observation is a group of its own.
        """
        X = self.batched_queries(X, "X", observed=True)
        Y = per_output(Y, "Y", X.shape[-2], self.num_outputs).to(X.device)
        return self._conditioned(X, self.training_data.transforms.outcomes(X, Y), noise, covariates, groups)

    def get_fantasy_model(
        self, inputs: Any, targets: Any, *, noise: Any = None, covariates: Any = None
    ) -> Self:
        """As ``condition_on_observations``, with ``targets`` and ``noise`` in the layout and units of
        ``train_targets``: ``... x r``, or ``... x m x r``."""
        X = self.batched_queries(unwrapped(inputs), "inputs", observed=True)
        count, outputs = X.shape[-2], self.num_outputs

        def with_outputs_last(value: Any, name: str) -> Tensor:
            values = as_tensor(value, name)
            if values.ndim == 0 or values.shape[-1] != count:
                return values
            return values[..., None] if outputs == 1 or values.ndim == 1 else values.mT

        Y = per_output(with_outputs_last(targets, "targets"), "targets", count, outputs).to(X.device)
        return self._conditioned(
            X, Y, None if noise is None else with_outputs_last(noise, "noise"), covariates
        )

    def _conditioned(self, X: Tensor, Y: Tensor, noise: Any, covariates: Any, groups: Any = None) -> Self:
        """A copy that has also seen ``... x r x m`` values ``Y``, in the units of ``train_targets``."""
        if self.family:
            self.require_plain_values("Conditioning, unlike set_train_data,")
        process = self.process()
        held, covariates = self.training_data.held, process.data.covariates_at(covariates, X)
        require_new_noise(noise, held.noise)
        if noise is not None:
            noise = per_output(noise, "noise", *Y.shape[-2:], is_variance=True).to(X.device)
        parts = [part for part in (X, Y, noise, covariates) if part is not None]
        try:
            batch = torch.broadcast_shapes(self.batch_shape, *(part.shape[:-2] for part in parts))
        except RuntimeError:
            shapes = ", ".join(str(tuple(part.shape)) for part in parts)
            raise InputError(
                f"The batch shapes of the model and the new data, {shapes}, do not broadcast."
            ) from None

        is_plain = not batch and self.fantasies is None and (noise is None) == (held.noise is None)
        if is_plain and not any(part.requires_grad for part in parts):
            child = self.snapshot()
            child.set_train_data(
                joined(held.inputs, X),
                joined(held.targets, Y).T,
                strict=False,
                train_Yvar=None if held.noise is None else joined(held.noise.expand(-1, Y.shape[1]), noise),
                covariates=None if held.covariates is None else joined(held.covariates, covariates),
                censored=None if self.censored is None else joined(self.censored, torch.zeros_like(Y).bool()),
                groups=labels_with(held.groups, self.group_labels, groups, len(X)),
            )
            return child
        if groups is not None:
            raise InputError("groups cannot go with a fantasy model, whose new rows are each a group.")

        # As in GPyTorch, it takes the place of the learned noise.
        if noise is not None and held.noise is None:
            noise = noise - process.hyper.predictive_variance().detach()
        added = Fantasies(X if covariates is None else torch.cat([X, covariates], dim=-1), Y, noise)
        process.index()  # Built once here, and not once for each child.
        child = self.snapshot()
        child.fantasies = added if self.fantasies is None else self.fantasies.followed_by(added)
        return child

    def fantasize(self, X: Tensor, sampler: Any, observation_noise: Any = None, **kwargs: Any) -> Any:
        """Condition on draws at ``b x r x d`` points. With ``F`` draws the batch shape is ``F x b``."""
        if observation_noise is not None or (known := self.training_data.typical_noise()) is None:
            return FantasizeMixin.fantasize(self, X, sampler, observation_noise, **kwargs)
        # BoTorch would count the nugget into the known noise, to which conditioning adds it again.
        total = self.hyper.predictive_variance(known=known).detach().to(X)[None]
        fantasy = FantasizeMixin.fantasize(self, X, sampler, total, **kwargs)
        if fantasy.fantasies is not None and fantasy.fantasies.noise is not None:
            noise = fantasy.fantasies.noise.clone()
            noise[..., noise.shape[-2] - X.shape[-2] :, :] = known
            fantasy.fantasies = fantasy.fantasies._replace(noise=noise)
        return fantasy

    def custom_fit(
        self,
        mll: Any,
        *,
        optimizer: Callable[..., Any] | None = None,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **retry_policy: Any,
    ) -> Any:
        """Train the model for ``fit_gpytorch_mll``: by the marginal likelihood for small data, or by ``fit``.

        Any options of ``fit`` in ``optimizer_kwargs`` choose ``fit``. With an ``optimizer``, a ``closure`` or
        SciPy's options, BoTorch's optimiser runs instead, on the leave-one-out likelihood. It also runs last
        if the input transform has parameters to learn. Otherwise each output gets its own hyperparameters.
        """
        self.require_plain_values("fit_gpytorch_mll", trains=True)
        request = FitRequest(optimizer, closure, closure_kwargs, optimizer_kwargs or {})
        transform = getattr(self, "input_transform", torch.nn.Identity())
        learns_features = any(parameter.requires_grad for parameter in transform.parameters())

        def train() -> None:
            if not request.options and not request.is_for_botorch:
                fit_surrogate(self)
            elif not request.is_for_botorch:
                method, preset = request.options.get("method", "lbfgs"), request.options.get("preset")
                descends = method in ("coverage", "lbfgs") and not preset
                fit(self, **{"seed": 0, "progress": False, "separate_outputs": descends} | request.options)
            if request.is_for_botorch or learns_features:
                self.local_scale.zero_()  # It belongs to the kernel and the features as they were.
                self.hyper.own_values.record({}, self.num_outputs)
                nuggets = [name for name, _ in mll.named_parameters() if name.endswith("raw_nugget")]
                request.run_botorch(mll, dict.fromkeys(nuggets, _LOG_NUGGETS))

        with restored_on_error(self):
            in_the_better_units(self, train)
        return mll.eval()

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """The constructor's arguments for a BoTorch data set, with Ax's ``model_options``."""
        return GPyTorchModel.construct_inputs(training_data) | options

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """``train_X``, in the data's units."""
        (inputs,) = vars(self)["train_inputs"]
        transform: Any = self._modules.get("input_transform")
        if transform is not None and is_asked_by("botorch.acquisition.proximal"):
            return (transform.preprocess_transform(inputs),)
        return (inputs,)

    @train_inputs.setter
    def train_inputs(self, value: tuple[Tensor]) -> None:
        self.__dict__["train_inputs"] = value

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except for a fantasy model."""
        return torch.Size() if self.fantasies is None else self.fantasies.batch_shape

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """Apply the input transform, or the one given."""
        if input_transform is not None:
            return GPyTorchModel.transform_inputs(self, X, input_transform)
        return self.training_data.transforms.features(X, observed=False)

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap ``train_inputs`` with the mode. Here the index follows the transform."""

    def to_record(self) -> dict[str, Any]:
        """Return everything that ``from_record`` needs, as tensors and plain values."""
        return to_record(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Rebuild a model from ``to_record``."""
        return from_record(cls, record)
