"""Write data.csv: the three mRNAs at twelve times, with normal noise of sd 5."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

ALPHA0, N, BETA, ALPHA = 1, 2, 5, 1000
TIMES = np.arange(3, 37, 3)


def derivatives(_time, state):
    mrna, protein = state[:3], state[3:]
    repressor = np.roll(protein, 1)
    return [*(ALPHA / (1 + repressor**N) + ALPHA0 - mrna), *(BETA * (mrna - protein))]


solution = solve_ivp(derivatives, (0, 36), [0, 0, 0, 2, 1, 3], t_eval=TIMES, rtol=1e-10, atol=1e-10)
exact = solution.y[:3].T
noisy = np.round(exact + np.random.default_rng(1).normal(0, 5, exact.shape), 2)
table = np.column_stack([TIMES, noisy])
np.savetxt(Path(__file__).with_name("data.csv"), table, "%g", ",", header="t,m1,m2,m3", comments="")
print(f"SSE at the true parameters: {((noisy - exact) ** 2).sum():.1f}")
