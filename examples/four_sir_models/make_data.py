"""Write data.csv and noisier.csv: the basic model at twelve times, with noise of sd 0.2 and 1."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

BIRTHS, INFECTION, DEATH, RECOVERY = 1, 0.1, 0.05, 0.5
TIMES = np.arange(1, 13)


def derivatives(_time, state):
    susceptible, infected, _ = state
    infections, recoveries = INFECTION * susceptible * infected, RECOVERY * infected
    return np.array([BIRTHS - infections, infections - recoveries, recoveries]) - DEATH * state


exact = solve_ivp(derivatives, (0, 12), [20, 10, 0], t_eval=TIMES, rtol=1e-10, atol=1e-10).y.T
rng = np.random.default_rng(1)
for name, sd in [("data.csv", 0.2), ("noisier.csv", 1)]:
    noisy = np.round(rng.normal(exact, sd), 3)
    table = np.column_stack([TIMES, noisy])
    np.savetxt(Path(__file__).with_name(name), table, "%g", ",", header="t,S,I,R", comments="")
    print(f"{name}: SSE at the true parameters is {((noisy - exact) ** 2).sum():.3f}")
