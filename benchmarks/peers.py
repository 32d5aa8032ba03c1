"""Each peer on a linear problem. A function prepares all that it can, and returns the call to be timed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import Floats, Problem

# It gives x and P after every step.
Run = Callable[[], tuple[Floats, Floats]]
SERIES_AT_ONCE = 1000


def new_filterpy(problem: Problem) -> Any:
    from filterpy.kalman import KalmanFilter

    kalman = KalmanFilter(*problem.H.T.shape)
    kalman.x, kalman.P = np.zeros(len(problem.A)), problem.P0.copy()
    (kalman.F, kalman.Q), kalman.H, kalman.R = problem.discrete, problem.H, problem.R
    return kalman


def listed(z: Floats) -> list[Floats | None]:
    return [None if np.isnan(row).all() else row for row in z]


def _room(problem: Problem, steps: int) -> tuple[Floats, Floats]:
    return np.empty((steps, len(problem.A))), np.empty((steps, *problem.A.shape))


def _first_prediction(problem: Problem) -> Floats:
    """For the peers that update before they predict."""
    F, Q = problem.discrete
    return F @ problem.P0 @ F.T + Q


def filterpy(
    problem: Problem, z: Floats, transition: Callable[[int], tuple[Floats, Floats]] | None = None
) -> Run:
    readings = listed(z)

    def run() -> tuple[Floats, Floats]:
        kalman, (x, P) = new_filterpy(problem), _room(problem, len(z))
        for step, reading in enumerate(readings):
            if transition:
                kalman.F, kalman.Q = transition(step)
            kalman.predict()
            if reading is not None:
                kalman.update(reading)
            x[step], P[step] = kalman.x, kalman.P
        return x, P

    return run


def opencv(problem: Problem, z: Floats) -> Run:
    import cv2

    readings = [None if row is None else row[:, None].copy() for row in listed(z)]

    def run() -> tuple[Floats, Floats]:
        kalman, (x, P) = cv2.KalmanFilter(*problem.H.T.shape, 0, cv2.CV_64F), _room(problem, len(z))
        kalman.transitionMatrix, kalman.processNoiseCov = problem.discrete
        kalman.measurementMatrix, kalman.measurementNoiseCov = problem.H, problem.R
        kalman.statePost, kalman.errorCovPost = np.zeros((len(problem.A), 1)), problem.P0.copy()
        columns = x[:, :, None]
        for step, reading in enumerate(readings):
            state = kalman.predict()
            columns[step] = state if reading is None else kalman.correct(reading)
            P[step] = kalman.errorCovPost
        return x, P

    return run


def statsmodels(problem: Problem, z: Floats) -> Run:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    (m, n), (F, Q) = problem.H.shape, problem.discrete

    def run() -> tuple[Floats, Floats]:
        kalman = KalmanFilter(
            m, n, design=problem.H, obs_cov=problem.R, transition=F, selection=np.eye(n), state_cov=Q
        )
        kalman.bind(z)
        kalman.initialize_known(np.zeros(n), _first_prediction(problem))
        kalman.set_conserve_memory(memory_no_gain=True, memory_no_smoothing=True, memory_no_std_forecast=True)
        result = kalman.filter()
        return result.filtered_state.T, result.filtered_state_cov.T

    return run


def simdkalman(problem: Problem, z: Floats) -> Run:
    """At its best, with the readings cut into many series. So only the first series is the same problem."""
    from simdkalman import KalmanFilter

    kalman, series = (
        KalmanFilter(*problem.discrete, problem.H, problem.R),
        z.reshape(SERIES_AT_ONCE, -1, z.shape[1]),
    )

    def run() -> tuple[Floats, Floats]:
        start = np.zeros(len(problem.A)), _first_prediction(problem)
        states = kalman.compute(
            series, 0, *start, smoothed=False, filtered=True, observations=False
        ).filtered.states
        return states.mean[0], states.cov[0]

    return run


def _jax() -> Any:
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    return jax


def dynamax(problem: Problem, z: Floats) -> Run:
    jax = _jax()
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    given = np.zeros(len(problem.A)), _first_prediction(problem), *problem.discrete, problem.H, problem.R
    params, compiled = make_lgssm_params(*map(jax.numpy.asarray, given)), jax.jit(lgssm_filter)

    def run() -> tuple[Floats, Floats]:
        result = compiled(params, z)
        return np.asarray(result.filtered_means), np.asarray(result.filtered_covariances)

    return run


def kalman_py(problem: Problem, z: Floats) -> Run:
    _jax()
    from kalman_py import KalmanFilter

    F, Q = problem.discrete
    kalman = KalmanFilter(F, problem.H, Q, problem.R, np.zeros(len(F)), problem.P0)

    def run() -> tuple[Floats, Floats]:
        result = kalman.filter(z, backend="jax")
        return np.asarray(result.means), np.asarray(result.covs)

    return run


WITH_GAPS = {"FilterPy": filterpy, "statsmodels": statsmodels, "OpenCV": opencv, "simdkalman": simdkalman}
WITHOUT_GAPS = {"dynamax": dynamax, "kalman-py": kalman_py}  # these cannot take a missing reading


def check_agreement(name: str, ours: Run, theirs: Run, tolerance: float = 1e-7) -> None:
    """Also the untimed round, in which whatever compiles does so."""
    for mine, other in zip(ours(), theirs(), strict=True):
        np.testing.assert_allclose(
            mine[: len(other)], other, tolerance, tolerance, err_msg=f"{name} disagrees"
        )
