import numpy as np
import pytest
from scipy import stats

from torch_muygps.analysis import sobol_indices
from torch_muygps.errors import InputError, MemoryLimitError, NumericalError

ISHIGAMI_RANGES = dict.fromkeys("abc", (-np.pi, np.pi))
PARTS = {"a": (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, "b": 49 / 8, "ac": 0.01 * np.pi**8 * (1 / 18 - 1 / 50)}
FIRST = np.array([PARTS["a"], PARTS["b"], 0]) / sum(PARTS.values())
TOTAL = np.array([PARTS["a"] + PARTS["ac"], PARTS["b"], PARTS["ac"]]) / sum(PARTS.values())


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def values(estimates):
    return np.array([estimate.value for estimate in estimates.values()])


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1), (0, 1e-200)])
def test_ishigami_has_its_known_indices_in_any_units(offset, unit):
    result = sobol_indices(lambda **x: offset + unit * ishigami(**x), ISHIGAMI_RANGES, samples=2**15, seed=0)
    assert values(result.first_order) == pytest.approx(FIRST, abs=0.006)
    assert values(result.total) == pytest.approx(TOTAL, abs=0.006)
    assert values(result.normalized) == pytest.approx(TOTAL / TOTAL.sum(), abs=0.006)


def test_intervals_cover_the_truth_as_often_as_they_claim():
    hits = []
    for seed in range(60):
        result = sobol_indices(ishigami, ISHIGAMI_RANGES, samples=1024, level=0.8, seed=seed)
        estimates = [*result.first_order.values(), *result.total.values()]
        hits += [e.low <= truth <= e.high for e, truth in zip(estimates, [*FIRST, *TOTAL], strict=True)]
    assert 0.73 < np.mean(hits) < 0.89


def test_position_is_a_factor_like_any_other():
    grid = np.linspace(0, 2, 5)

    def curve(a, b, t):
        return a * t + b**2 + np.sin(3 * t * b)

    ours = sobol_indices(
        lambda a, b: curve(a[:, None], b[:, None], grid), {"a": (0, 1), "b": (0, 1)}, samples=2**14, seed=0
    )
    theirs = stats.sobol_indices(
        func=lambda x: curve(x[0], x[1], grid[(5 * x[2]).astype(int)]),
        n=2**15,
        dists=[stats.uniform()] * 3,
        random_state=0,
    )
    assert list(ours.total) == ["a", "b", "position"]
    assert values(ours.first_order) == pytest.approx(theirs.first_order, abs=0.005)
    assert values(ours.total) == pytest.approx(theirs.total_order, abs=0.005)


def test_a_seed_repeats_the_result_and_the_table_names_every_factor():
    first, again, other = (sobol_indices(ishigami, ISHIGAMI_RANGES, samples=64, seed=s) for s in (1, 1, 2))
    assert first == again != other
    assert [line.split()[0] for line in str(first).splitlines()] == ["factor", "a", "b", "c"]


@pytest.mark.parametrize(
    ("function", "ranges", "error", "message"),
    [
        (lambda a: a, {}, InputError, "ranges must map"),
        (lambda a: a, {"a": (1, 1)}, InputError, "low < high"),
        (lambda a: a[:3], {"a": (0, 1)}, InputError, "must return shape"),
        (lambda a: np.where(a > 0.5, np.nan, a), {"a": (0, 1)}, InputError, "NaN or infinite at a=0"),
        (lambda a: 0 * a + 2, {"a": (0, 1)}, NumericalError, "constant"),
    ],
)
def test_bad_input_is_named(function, ranges, error, message):
    with pytest.raises(error, match=message):
        sobol_indices(function, ranges, samples=64)


def test_an_impossible_sample_is_refused():
    with pytest.raises(MemoryLimitError):
        sobol_indices(ishigami, ISHIGAMI_RANGES, samples=10**13)
