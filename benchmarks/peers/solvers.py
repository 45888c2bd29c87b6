"""numba solvers for the peers, as good as a careful user would write.

They use Dormand-Prince 5(4) at our default tolerances, and give up on a trajectory as soon as it is
further from the data than the first tolerance allows.
"""

from pathlib import Path

import numba
import numpy as np

EXAMPLES = Path(__file__).parents[2] / "examples"
FAR = 1e6  # the output of a simulation that was given up


def _table(name):
    (file,) = (EXAMPLES / name).glob("*.csv")
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    return table[:, 0].copy(), table[:, 1:].copy()


LV_TIMES, LV_DATA = _table("lotka_volterra")
COLD_TIMES, COLD_DATA = _table("tristan_da_cunha")

_A = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _solver(rates, size, start, times, data, limit):
    """The first two states are the observed ones."""

    @numba.njit(error_model="numpy", fastmath={"contract"})
    def solve(state, p):
        out, slopes, trial = np.full(data.shape, FAR), np.empty((7, size)), np.empty(size)
        time, step, squares, steps = start, 0.01, 0.0, 0
        rates(state, p, slopes[0])
        for row in range(len(times)):
            while time < times[row]:
                length, steps, error = min(step, times[row] - time), steps + 1, 0.0
                for stage in range(6):
                    for k in range(size):
                        total = 0.0
                        for j in range(stage + 1):
                            total += _A[stage, j] * slopes[j, k]
                        trial[k] = state[k] + length * total
                    rates(trial, p, slopes[stage + 1])
                for k in range(size):
                    total = 0.0
                    for j in range(7):
                        total += _ERROR[j] * slopes[j, k]
                    error += (length * total / (1e-9 + 1e-6 * abs(trial[k]))) ** 2 / size
                if steps > 2000 or not error < 1e300 or abs(state[0]) + abs(state[1]) > 1e4:
                    return out
                if error <= 1:
                    time += length
                    for k in range(size):
                        state[k], slopes[0, k] = trial[k], slopes[6, k]
                if error > 1 or length == step:
                    step = length * min(5.0, max(0.2, 0.9 * (error + 1e-20) ** -0.1))
            squares += (state[0] - data[row, 0]) ** 2 + (state[1] - data[row, 1]) ** 2
            if squares > limit:
                return out
            out[row, 0], out[row, 1] = state[0], state[1]
        return out

    return solve


@numba.njit(inline="always")
def _predator_prey(y, p, out):
    out[0], out[1] = p[0] * y[0] - y[0] * y[1], p[1] * y[0] * y[1] - y[1]


@numba.njit(inline="always")
def _reinfection(y, p, out):  # I, R, S; with no reinfection it is the basic model
    infected, recovered, lapsed = p[0] * y[2] * y[0], p[1] * y[0], p[2] * y[1]
    out[0], out[1], out[2] = infected - recovered, recovered - lapsed, lapsed - infected


@numba.njit(inline="always")
def _latent(y, p, out):  # I, R, S, L
    infected, recovered, onset = p[0] * y[2] * y[0], p[1] * y[0], p[2] * y[3]
    out[0], out[1], out[2], out[3] = onset - recovered, recovered, -infected, infected - onset


_solve_predator_prey = _solver(_predator_prey, 2, 0.0, LV_TIMES, LV_DATA, 30.0)
_solve_reinfection = _solver(_reinfection, 3, 1.0, COLD_TIMES, COLD_DATA, 100.0**2)
_solve_latent = _solver(_latent, 4, 1.0, COLD_TIMES, COLD_DATA, 100.0**2)


@numba.njit
def lotka_volterra(a, b):
    return _solve_predator_prey(np.array([1.0, 0.5]), (a, b))


@numba.njit
def lotka_volterra_batch(a, b):
    out = np.empty((len(a), LV_DATA.size))
    for row in range(len(a)):
        out[row] = lotka_volterra(a[row], b[row]).ravel()
    return out


@numba.njit
def reinfection(gamma, v, susceptible, e):
    return _solve_reinfection(np.array([1.0, 0.0, susceptible]), (gamma, v, e))


@numba.njit
def latent(gamma, v, susceptible, delta):
    return _solve_latent(np.array([1.0, 0.0, susceptible, 0.0]), (gamma, v, delta))


@numba.njit(error_model="numpy")
def delayed(gamma, v, susceptible, tau):
    """Heun's method with 100 steps a day, which is cheaper and less accurate than our solver."""
    out, per_day = np.full(COLD_DATA.shape, FAR), 100
    if tau < 0:
        return out
    past = np.ones(per_day * len(COLD_TIMES) + 2)
    infected, recovered, step, squares = 1.0, 0.0, 1 / per_day, 0.0

    def lagged(index):
        position = max(index - tau * per_day, 0.0)
        whole = int(position)
        return past[whole] + (position - whole) * (past[whole + 1] - past[whole])

    for row in range(len(COLD_TIMES)):
        squares += (infected - COLD_DATA[row, 0]) ** 2 + (recovered - COLD_DATA[row, 1]) ** 2
        if not squares <= 100.0**2:
            return out
        out[row, 0], out[row, 1] = infected, recovered
        for index in range(row * per_day, (row + 1) * per_day):
            force = gamma * lagged(index)
            past[index + 1] = guess = infected + step * (force * susceptible - v * infected)
            force = (force + gamma * lagged(index + 1)) / 2
            ill, well = -susceptible * np.expm1(-force * step), step * v * (infected + guess) / 2
            susceptible, infected, recovered = (
                susceptible - ill,
                infected + ill - well,
                recovered + well,
            )
            past[index + 1] = infected
    return out
