"""What must hold for any layout, kernel and approximation."""

import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, settings
from hypothesis import given as for_all
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.plan.test_paper import TAPERS, inputs_of
from tests.support import given

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0")) // 10
quick = settings(
    max_examples=EXAMPLES or 60, derandomize=not EXAMPLES, deadline=None, database=None
)


@st.composite
def data(draw):
    """Points, values and targets, all near the unit cube."""
    n, d = draw(st.integers(1, 260)), draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    X = rng.random((n, d))
    layouts = {
        "uniform": X,
        "crowded": X**6,
        "lattice with repeats": np.round(X * 7) / 7,
        "diagonal": X[:, :1].repeat(d, axis=1),
        "constant coordinate": X * (np.arange(d) > 0),
        "almost repeats": X[rng.integers(n // 4 + 1, size=n)] + 1e-9 * X,
    }
    X = layouts[draw(st.sampled_from(list(layouts)))]
    return X, rng.standard_normal(n), np.vstack([rng.uniform(-1, 2, (12, d)), X[:3]])


lengths, nuggets = st.floats(0.02, 2), st.floats(0.01, 2)
kernels = st.one_of(
    st.builds(
        mralp.Matern,
        st.sampled_from([0.3, 0.5, 1.5, 2.5, 4]),
        variance=st.just(1),
        length_scale=lengths,
    ),
    st.builds(mralp.Gaussian, variance=st.just(1), length_scale=lengths),
    st.builds(mralp.Spherical, variance=st.just(1), length_scale=lengths),
)
splits = st.lists(st.integers(1, 5), max_size=3).map(tuple)
tapers = st.builds(mralp.SphericalTaper, lengths) | st.builds(mralp.WendlandTaper, lengths)
partitions = st.sampled_from(["area", "count"])
projected = st.builds(
    mralp.MRALP,
    splits,
    st.integers(6, 30),
    st.integers(1, 6),
    taper=st.none() | tapers,
    partition=partitions,
)
approximations = st.one_of(
    st.builds(mralp.Adaptive, detail=st.floats(0.25, 3), exact_up_to=st.just(0)),
    st.builds(mralp.MRA, splits, st.integers(1, 12), partition=partitions),
    projected,
)


@quick
@for_all(data(), lengths, nuggets, projected)
def test_agrees_with_algorithm_1(data, length, nugget, approximation):
    X, y, targets = data
    kernel = mralp.Exponential(variance=1, length_scale=length)
    model = given(X, y, kernel, nugget, trend=None, approximation=approximation)
    points, taper = np.vstack([X, targets]), approximation.taper
    taper = taper and TAPERS[type(taper)](taper.range)
    paths, choose = inputs_of(model, points)

    def determined(path, residual):
        """Where a direction has next to no variance, the dense formulas themselves break down."""
        if (chosen := choose(path, residual)) is not None:
            knots, phi = chosen
            assume(np.linalg.eigvalsh(phi @ residual(knots, knots) @ phi.T)[0] > 1e-4)
        return chosen

    joint = dense.algorithm_1(dense.matern(0.5, 1, length), points, paths, determined, taper)
    assert_allclose(model.covariance(points), joint, rtol=0, atol=1e-8)


@quick
@for_all(data(), kernels, nuggets, approximations)
def test_agrees_with_dense_algebra_and_has_no_negative_variance(
    data, kernel, nugget, approximation
):
    X, y, targets = data
    # More replicates than fit in a leaf agree only up to the features' jitter; see the next test.
    assume(np.unique(X, axis=0, return_counts=True)[1].max() <= 40)
    model, n = given(X, y, kernel, nugget, trend=None, approximation=approximation), len(X)
    joint = model.covariance(np.vstack([X, targets]))
    assert np.linalg.eigvalsh(joint)[0] > -1e-7
    assert_allclose(np.diag(joint), 1, atol=1e-7)
    expected = dense.log_likelihood(joint[:n, :n] + nugget * np.eye(n), y)
    assert model.log_likelihood_ == pytest.approx(expected, rel=1e-6)
    mean, covariance = dense.krige(joint, nugget, y)
    found = model.predict(targets, return_std=True)
    assert_allclose([found[0], found[1] ** 2], [mean, np.diag(covariance)], atol=1e-5)


@quick
@for_all(st.integers(41, 400), kernels, nuggets)
def test_replicates_that_fill_several_leaves_act_as_their_mean(n, kernel, nugget):
    y, spot = np.random.default_rng(n).standard_normal(n), np.array([[0.3, 0.6]])
    many = given(
        spot.repeat(n, axis=0),
        y,
        kernel,
        nugget,
        trend=None,
        approximation=mralp.Adaptive(exact_up_to=0),
    )
    one = given(spot, [y.mean()], kernel, nugget / n, trend=None)
    assert_allclose(many.predict(spot, True), one.predict(spot, True), atol=1e-7**0.5)


@quick
@for_all(data(), kernels, nuggets, st.integers(-20, 20), st.integers(-26, 26), st.floats(-1e4, 1e4))
def test_units_and_shifts_change_nothing(data, kernel, nugget, stretch, scale, shift):
    X, y, targets = data
    stretch, scale = 2.0**stretch, 2.0**scale
    other = replace(kernel, variance=scale**2, length_scale=stretch * kernel.length_scale)
    for approximation, move in (("exact", shift), (mralp.Adaptive(exact_up_to=0), 0)):
        plain = given(X, y, kernel, nugget, approximation=approximation)
        values, errors = scale * (y + shift), scale**2 * nugget
        moved = given(stretch * (X + move), values, other, errors, approximation=approximation)
        mean, std = moved.predict(stretch * (targets + move), return_std=True)
        assert_allclose(
            [mean / scale - shift, std / scale], plain.predict(targets, True), atol=1e-4
        )


def test_rounding_in_other_units_does_not_move_the_knots():
    """Rows that almost repeat give a plan that magnifies the last digit of its inputs."""
    rng = np.random.default_rng(827)
    X = rng.random((196, 2))
    X, y = X[rng.integers(50, size=196)] + 1e-9 * X, rng.standard_normal(196)

    def predicted(stretch, scale):
        kernel = mralp.Matern(2.5, variance=scale**2, length_scale=2 * stretch)
        approximation = mralp.Adaptive(exact_up_to=0)
        model = given(stretch * X, scale * y, kernel, scale**2, approximation=approximation)
        return model.predict(stretch * (3 * X - 1)) / scale

    for units in ((4, 1), (1, 4), (2**-9, 2**11)):
        assert_allclose(predicted(*units), predicted(1, 1), atol=1e-9)


@quick
@for_all(data(), kernels, nuggets, st.randoms(use_true_random=False))
def test_the_exact_answer_is_the_same_in_any_order(data, kernel, nugget, random):
    X, y, targets = data
    order = np.random.default_rng(random.randrange(999)).permutation(len(X))
    first, second = (given(X[rows], y[rows], kernel, nugget) for rows in (slice(None), order))
    assert second.log_likelihood_ == pytest.approx(first.log_likelihood_, rel=1e-9)
    assert_allclose(second.predict(targets, True), first.predict(targets, True), atol=1e-8)
