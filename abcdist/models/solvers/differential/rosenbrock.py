"""Rodas5P, for stiff equations: an L-stable Rosenbrock pair of order 5(4).

Steinebach (2023), Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within
the Julia Differential Equations package, BIT Numerical Mathematics 63, 27.

With ``J`` the Jacobian, stage ``s`` solves one linear system, always with the same matrix:

    (I / (gamma h) - J) k[s] = f(t + c[s] h, y + sum(a[s] k)) + sum(b[s] k) / h + d[s] h df/dt

There is no Newton iteration, so every lane does the same work.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from abcdist.jit.memory import Block, each, scratch
from abcdist.jit.operations import as_block, fma
from abcdist.jit.tracing import outlined
from abcdist.jit.vector import Vector
from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.calculus import gradients
from abcdist.models.language.expressions.tree import Time
from abcdist.models.language.system import System
from abcdist.models.solvers.differential.adaptive import AdaptiveIntegrator
from abcdist.models.solvers.differential.equations import rearranged, write_equations
from abcdist.models.solvers.differential.integrator import Attempt, Derivatives, combine
from abcdist.models.solvers.differential.sparsity import (
    Elimination,
    Factors,
    eliminate,
    finite_or_zero,
    jacobian,
)
from abcdist.models.solvers.source import Functions
from abcdist.models.solvers.stepper import Program

_GAMMA = 0.21193756319429014
# For each stage after the first. The last two states are the one before plus its stage.
_SHARES = [0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
_STATE_WEIGHTS = [
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    [
        -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
        0.030198172008377946,
    ],
    [],
    [],
]  # fmt: skip
_STAGE_WEIGHTS = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [
        24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
        -0.6610691825249471,
    ],
    [
        30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
        -19.097331116725623, -28.087943162872662,
    ],
    [
        37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
        -40.06618937091002, -54.66780262877968, -9.48861652309627,
    ],
]  # fmt: skip
_DRIFT_WEIGHTS = [
    -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0,
]  # fmt: skip
_SMALL_MATRIX = 48  # entries; a larger one is kept off the stack, and solved by a subroutine


class Rosenbrock(AdaptiveIntegrator):
    name = "stiff"
    resumes = True
    settles = True
    safety = 0.9  # its steps are seldom rejected

    @classmethod
    def write(cls, system: System) -> Program:
        cls.refuse_delays(system)
        rates = replace(system, derivatives=tuple(rearranged(system, system.derivatives)))
        matrix = jacobian(rates)
        plan = eliminate(len(system.states), matrix)
        slopes = rearranged(system, [matrix.get(place, ZERO) for place in plan.entries])
        functions: Functions = {"jacobian": ("t, y, p", slopes)}
        drifts = [own.get(Time(), ZERO) for own in gradients(rates.derivatives, [Time()])]
        if any(drift != ZERO for drift in drifts):
            functions["time_derivatives"] = ("t, y, p", rearranged(system, drifts))
        facts = {"ELIMINATION": (plan.pivots, plan.lower, plan.upper)}
        return replace(write_equations(cls, system, functions, facts), workspace=len(plan.entries))

    def attempt(self, rates: Derivatives, step: Vector, end: Vector) -> Attempt:
        code, lanes, size, width = self.code, self.lanes, self.size, self.width
        time, per_step = lanes.time[0], 1.0 / step
        solve = self._linear_solver(per_step)
        drift, stages = scratch(size, width), [scratch(size, width)]
        if timed := hasattr(code, "time_derivatives"):
            code.time_derivatives(time, lanes.state, lanes.parameters, drift)
        for i in each(size):
            if timed:
                drift[i] = step * finite_or_zero(drift[i])
            stages[0][i] = fma(_GAMMA, drift[i], self.slope[i]) if timed else self.slope[i]
        solve(stages[0])

        state, slope = scratch(size, width), scratch(size, width)
        tableau = zip(_SHARES, _STATE_WEIGHTS, _STAGE_WEIGHTS, _DRIFT_WEIGHTS, strict=True)
        for share, state_weights, stage_weights, drift_weight in tableau:
            for i in each(size):
                if state_weights:
                    state[i] = lanes.state[i] + combine(state_weights, stages, i)
                else:
                    state[i] += stages[-1][i]
            rates(end if share == 1 else fma(share, step, time), state, slope)
            stage = scratch(size, width)
            for i in each(size):
                value = fma(per_step, combine(stage_weights, stages, i), slope[i])
                stage[i] = fma(drift_weight, drift[i], value) if timed and drift_weight else value
            solve(stage)
            stages.append(stage)

        error = stages[-1]
        for i in each(size):
            state[i] += error[i]
        rates(end, state, slope)
        for i in each(size):
            error[i] = fma(0.0, slope[i], error[i])  # NaN if the step left the equations' domain
        return Attempt(state, slope, error)

    def _linear_solver(self, per_step: Vector) -> Callable[[Block], None]:
        """Factorise this step's matrix. Gives a function that solves with it, in place."""
        lanes, plan = self.lanes, Elimination(*self.code.ELIMINATION)
        factors, small = Factors(plan), len(plan.entries) <= _SMALL_MATRIX
        matrix = (
            scratch(len(plan.entries), self.width)
            if small
            else as_block(self.call.workspace, self.width)
        )
        inline_if_small = (lambda procedure: procedure) if small else outlined
        inline_if_small(self.code.jacobian)(lanes.time[0], lanes.state, lanes.parameters, matrix)
        inline_if_small(factors.factorise)(matrix, per_step * (1 / _GAMMA))
        return partial(inline_if_small(factors.solve), matrix)
