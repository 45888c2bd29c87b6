"""Models stated as differential equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from abcdist.errors import InputError, suggest
from abcdist.models.base import Binding
from abcdist.models.language.diffusion import Diffusion
from abcdist.models.language.dynamics import Built, Dynamics
from abcdist.models.language.formulas import (
    Formula,
    Starts,
    as_written,
    read_states,
    require_initial,
    resolve_finite,
    resolve_initial,
)
from abcdist.models.language.system import System
from abcdist.models.solvers.solving import STEPPERS


class ODE(Dynamics):
    """Ordinary, delay or stochastic differential equations, compiled to machine code.

    >>> ODE({"x": "a*x - x*y", "y": "b*x*y - y"}, initial={"x": 1.0, "y": 0.5}).columns()
    ('x', 'y')

    Args:
        ode: Each state's derivative. ``delay(x, lag)`` is the state ``x`` at time ``t - lag``.
        initial: Each state's value at ``start``: a number, or a formula of parameters.
        start: The time of the initial values.
        observe: Formulas for the data's columns. A distribution, such as
            ``"normal(x, sigma)"``, adds noise. By default a column is the state of its name.
        solver: ``"auto"``, ``"rk45"``, ``"stiff"``, or ``"rk4"`` with ``step``.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in a step.
        max_steps: A simulation that needs more steps is a counted failure.
        step: The step size of ``"rk4"``, or the largest step of the other solvers.
        events: Each sets states, priors or constants, at times or on a condition:
            ``{"at": 0, "every": 12, "until": 72, "set": {"x": "x + dose"}}``, or
            ``{"when": "x > 1", "set": {"x": 0}}``.
        diffusion: The factor of ``dW`` for each state that has noise, in Itô's sense. A table of
            factors by source, ``{"x": {"W1": "s*x", "W2": "c"}}``, lets states share noise.
        equilibrate: Start from the steady state that the initial values lead to. A table, such as
            ``{"stimulus": 0}``, gives priors and constants other values until then.
    """

    def __init__(
        self,
        ode: Mapping[str, str | float],
        *,
        initial: Mapping[str, str | float],
        start: float = 0,
        observe: Mapping[str, str] | None = None,
        solver: str = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        step: float | None = None,
        events: Sequence[Mapping[str, Any]] | None = None,
        diffusion: Mapping[str, Any] | None = None,
        equilibrate: bool | Mapping[str, str | float] = False,
    ) -> None:
        self._derivatives = read_states(ode, "ode", '{ x = "-k*x" }')
        self._initial = read_states(initial, "initial", "{ x = 1.0 }")
        for state in self._initial:
            if state not in self._derivatives:
                remedy = suggest(state, self._derivatives)
                raise InputError(f"is not a state of ode. {remedy}", f"initial.{state}")
        require_initial(self._derivatives, self._initial)
        if isinstance(solver, str) and solver in STEPPERS and STEPPERS[solver].counts_events:
            raise InputError(
                f"is {solver!r}, which needs events to count. State the model as reactions.",
                "solver",
            )
        self._diffusion = Diffusion.read(diffusion, tuple(self._derivatives))
        if self._diffusion.entries and solver != "auto":
            raise InputError(f"is {solver!r}, but diffusion needs 'auto'. Remove it.", "solver")
        super().__init__(
            start=start,
            observe=observe,
            solver=solver,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            step=step,
            events=events,
            equilibrate=equilibrate,
        )

    def _statement(self) -> dict[str, Any]:
        noise = {"diffusion": self._diffusion.written()} if self._diffusion.entries else {}
        return {"ode": as_written(self._derivatives), "initial": as_written(self._initial), **noise}

    def _is_random(self) -> bool:
        return bool(self._diffusion.entries)

    def _default_columns(self) -> tuple[str, ...]:
        return tuple(self._derivatives)

    def _rates(self) -> tuple[Formula, ...]:
        return tuple(self._derivatives.values())

    def _formulas(self) -> tuple[Formula, ...]:
        return (*self._rates(), *self._initial.values(), *self._diffusion.formulas())

    def _build(self, binding: Binding, starts: Starts) -> Built:
        states = tuple(self._derivatives)
        first, scope = self._scopes(states, binding)
        derivatives = [resolve_finite(slope, scope, states) for slope in self._derivatives.values()]
        initial = resolve_initial(self._initial, first, self._start, starts)
        system = System(
            states,
            binding.parameters,
            initial=tuple(initial[state] for state in states),
            outputs=(),
            derivatives=tuple(derivatives),
            start=self._start,
            noise=self._diffusion.resolved(scope, states),
        )
        return self._built(system, (first, scope))
