import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import jaxmisspec as jm
from benchmarks.shared.van_loan import van_loan


def linear(p, x, u):
    return p["A"] @ x


NOISE = jm.discretize_noise(linear, lambda p, x, u: p["intensity"], lambda dt: dt)
INTENSITY = np.array([[0.3, 0.1], [0.1, 0.5]])
SPRING, STIFF = np.array([[0, 1], [-4, -0.6]]), np.array([[-1e-3, 1], [0, -1e9]])


@jax.jit
def noise(slope, dt, intensity=INTENSITY):
    return NOISE({"A": slope, "intensity": intensity}, jnp.ones(len(slope), slope.dtype), dt)


@pytest.mark.parametrize("dt", [0.0, 1e-9, 0.02, 0.2, 3.0])
@pytest.mark.parametrize("slope", [SPRING, -SPRING, 0 * SPRING, np.eye(2, k=1)])
def test_noise_equals_van_loans(slope, dt):
    assert_allclose(noise(slope, dt), van_loan(slope, INTENSITY, dt)[1], rtol=1e-11)


@pytest.mark.parametrize(("slope", "dt"), [(SPRING, 30.0), (SPRING, 1e12), (STIFF, 1.0), (STIFF, 1e6)])
def test_long_and_stiff_steps_equal_the_integral_over_eigenvectors(slope, dt):
    rates, vectors = np.linalg.eig(slope)
    sums, inverse = rates[:, None] + rates, np.linalg.inv(vectors)
    exact = vectors @ (inverse @ INTENSITY @ inverse.T * np.expm1(sums * dt) / sums) @ vectors.T
    assert_allclose(noise(slope, dt), exact.real, rtol=1e-10)


def test_units_do_not_matter_and_a_step_out_of_reach_gives_no_number():
    units = np.array([1e6, 1e-6])
    scale = np.outer(units, units)
    scaled = noise(SPRING * units[:, None] / units, 2.0, INTENSITY * scale)
    assert_allclose(scaled / scale, noise(SPRING, 2.0), rtol=1e-11)
    assert np.isnan(noise(SPRING, 1e30)).all()


def test_a_batch_of_short_and_long_steps_in_float32():
    steps = np.float32([0, 0.01, 1, 1e4])
    batch = jax.jit(jax.vmap(noise, (None, 0)))(np.float32(SPRING), steps)
    assert batch.dtype == np.float32
    assert_allclose(batch, [noise(SPRING, float(dt)) for dt in steps], rtol=2e-5)


def test_the_far_end_of_a_chain_of_integrators_has_its_tiny_variance():
    assert noise(np.eye(6, k=1), 0.01, np.eye(6)[5])[0, 0] == pytest.approx(0.01**11 / 11 / 120**2, 1e-8, 0)


def test_gradients_at_zero_short_and_long_steps():
    gradient = jax.jit(jax.grad(lambda slope, dt: noise(slope, dt).sum(), (0, 1)))
    for dt in (0.0, 0.01, 2.0, 1e6):
        by_slope, by_step = gradient(SPRING, dt)
        nudges = 1e-6 * np.eye(4).reshape(4, 2, 2)
        differences = [(noise(SPRING + e, dt) - noise(SPRING - e, dt)).sum() / 2e-6 for e in nudges]
        assert_allclose(by_slope.ravel(), differences, rtol=1e-6, atol=1e-10)
        growth = scipy.linalg.expm(SPRING * dt)
        assert by_step == pytest.approx((growth @ INTENSITY @ growth.T).sum(), abs=1e-11)


def swing(p, x, u):
    return jnp.array([x[1], -9.8 * jnp.sin(x[0]) - 0.5 * x[1]])


@pytest.mark.slow
def test_a_nonlinear_path_converges_to_the_lyapunov_equation_at_second_order():
    def rates(t, z):
        slope, cov = np.array([[0, 1], [-9.8 * np.cos(z[0]), -0.5]]), z[2:].reshape(2, 2)
        change = slope @ cov + cov @ slope.T + np.diag([0, 1 + z[1] ** 2])
        return np.r_[z[1], -9.8 * np.sin(z[0]) - 0.5 * z[1], change.ravel()]

    x = np.array([2.0, 0.0])
    exact = scipy.integrate.solve_ivp(rates, (0, 1), np.r_[x, np.zeros(4)], rtol=1e-10, atol=1e-12).y[:, -1]

    def errors(substeps):
        mean = jm.discretize(swing, 1.0, substeps=substeps, stiff=True)
        cov = jm.discretize_noise(
            swing, lambda p, x, u: jnp.array([0, 1 + x[1] ** 2]), 1.0, substeps=substeps
        )
        pairs = ((mean, exact[:2]), (cov, exact[2:]))
        return np.array([np.abs(jax.jit(f)({}, x, None).ravel() / value - 1).max() for f, value in pairs])

    coarse, fine = errors(32), errors(64)
    assert_allclose(coarse / fine, 4, rtol=0.1)
    assert fine.max() < 2e-3


def test_jit_takes_the_functions_of_a_model_and_keeps_them_apart():
    def fall(p, x, u):
        return -x

    for dt in (0.1, 0.2):
        assert jax.jit(jm.discretize(fall, dt))({}, np.array([1]), None) == pytest.approx(np.exp(-dt), 1e-5)
    for model in (jm.models.constant_velocity(), jm.models.structural(season=3), jm.models.ar1()):
        params = dict.fromkeys(model.bounds, 0.5)
        for function in filter(callable, vars(model).values()):
            arguments = (params, jnp.atleast_1d(model.initial_mean + 1), None)
            assert jax.eval_shape(jax.jit(function), *arguments).size


@pytest.mark.parametrize(
    ("intensity", "dt", "message"),
    [
        (-1.0, 0.1, "intensity"),
        (np.ones(3), 0.1, r"intensity has shape \(3,\)"),
        (1.0, -0.1, "dt must be"),
        (1.0, "dt", "pass a function"),
        (1.0, lambda u: u, "time step in `inputs`"),
        (1.0, lambda u: np.ones(2), "one number for a row"),
    ],
)
def test_bad_arguments(intensity, dt, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(jm.discretize_noise(swing, intensity, dt), {}, np.ones(2), None)
