"""The script of a population at temperature 1: one pass for each model, and a verdict on it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from abcdist.inference.population import Population, kept_outputs
from abcdist.inference.samplers.moves import bridging, modes, search
from abcdist.inference.samplers.moves.bridging import ISLANDS
from abcdist.inference.samplers.moves.effort import Effort
from abcdist.inference.samplers.moves.metropolis import PARTICLE
from abcdist.inference.samplers.moves.populations import population_of, states_of
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.reference import STORED, Reference
from abcdist.inference.samplers.moves.scripts import Journal, Log, Script, State, picked, taken
from abcdist.inference.samplers.moves.thinning import thinned
from abcdist.problem.bound import BoundProblem
from abcdist.stats.weights import logsumexp, normalised, systematic

_MOST_PASSES = 6  # the later ones add little, and a run that needs more is warned of
# A pass is precise enough with these standard errors: of the log evidence, and of the mass below a
# decile. It agrees with the last if they differ by no more than twice these, beyond chance.
_EVIDENCE_ERROR, _MASS_ERROR = 0.06, 0.015
_MOST_GROWTH = 4  # of the draws, while passes are imprecise
_HOPELESS = 15.0  # in log probability below the best model, where precision no longer matters
_FIRST_SHARE = 0.35  # of a budget's rest, for the first pass
_FIRST_COST = 6.0  # simulations for each of its particles, before any pass has shown the cost
_OUTPUT_SHARE = 0.08  # of a budget's rest, for the simulated data that checks and plots use
_EVEN_SHARE = 0.25  # of the particles goes equally to all models, so that each has a posterior
_KEPT = (
    *STORED, "draws", "cost", "precise", "error", "mass_error",
    "evidence_change", "mass_change", "settled", "starts", "hits", "added", "left_out",
    "budget",
)  # fmt: skip


@dataclass(frozen=True)
class Pass:
    problem: BoundProblem
    latest: Population
    efforts: list[Effort]
    wanted: int

    @property
    def number(self) -> int:
        return int(self.latest.extras["passes"][0]) + 1 if "passes" in self.latest.extras else 1

    def is_needed(self) -> bool:
        extras = self.latest.extras
        if "passes" not in extras or not extras["last_pass"][0]:
            return True
        states = states_of(self.problem, self.latest)
        spent = dict.fromkeys(states, 0)
        return self._worth_another(states, spent, self.number - 1, len(self.latest))

    def script(self, log: Log) -> Script[Population | None]:
        journals, states = [Journal(log, index) for index in range(len(self.efforts))], {}
        for index, before in states_of(self.problem, self.latest).items():
            if (state := (yield from self._of_model(journals[index], before))) is not None:
                states[index] = state
        if not states:
            return None
        spent = {index: journals[index].spent for index in states}
        left = sum(effort.left - j.spent for effort, j in zip(self.efforts, journals, strict=True))
        size = min(self.wanted, sum(state["draws"] for state in states.values()))
        last = not self._worth_another(states, spent, self.number, size)
        outputs = min(self.wanted, kept_outputs(self.problem.data_size)) if last else 50
        outputs = int(min(outputs, left if last else _OUTPUT_SHARE * left))
        if last:
            states = self._thinned(states, size, journals[0].generator())
        population = yield from population_of(self.problem, journals, states, 1.0, _KEPT, outputs)
        extras = {
            "passes": np.array([self.number]),
            "last_pass": np.array([int(last)]),
            "ess": np.array([self._ess(states, population)]),
        }
        return replace(population, extras={**population.extras, **extras})

    def _of_model(self, journal: Journal, before: State) -> Script[State | None]:
        effort, space = self.efforts[journal.model], Space(self.problem.models[journal.model].prior)
        if not effort.dimensions:  # its likelihood is its evidence
            exact = {"error": 0.0, "mass_error": 0.0, "precise": True, "settled": True}
            return {**before, **exact, "draws": len(before["points"]), "cost": 0.0}
        facts: State = {
            k: before[k] for k in ("starts", "hits", "added", "left_out") if k in before
        }
        if facts:
            reference = bridging.refitted(space, before)
        else:
            found = yield from search.search(journal, space, effort)
            cover = yield from modes.covering(journal, space, effort, before, found)
            reference = Reference.stored_in(cover)
            facts = {"starts": int(found["fresh"].sum()), "hits": search.hits(found)}
            facts |= picked(cover, "added", "left_out")
        began = journal.spent
        draws, allowance = self._size(effort, before, began)
        state = yield from bridging.bridge(journal, reference, draws, effort.most_steps, allowance)
        if (log_evidence := logsumexp(state["islands"]) - math.log(ISLANDS)) == -math.inf:
            return None
        return {
            **picked(state, *PARTICLE, "taken"),
            **reference.stored(),
            **facts,
            **_judged(before, state, log_evidence),
            "weights": bridging.weights_of(state),
            "log_evidence": log_evidence,
            "draws": draws,
            **({"budget": effort.budget} if effort.budget < math.inf else {}),
            "cost": (journal.spent - began) / draws,
        }

    def _size(self, effort: Effort, before: State, spent: int) -> tuple[int, float]:
        """The draws of the pass that follows ``before``, and the simulations that it may take."""
        full, left = effort.draws(self.wanted), (1 - _OUTPUT_SHARE) * (effort.left - spent)
        if "draws" not in before:
            allowance, cost, draws = _FIRST_SHARE * left, _FIRST_COST, full
        else:
            allowance, cost = left, max(2.0, before["cost"])
            growth = 1 if before["precise"] or self.number < 2 else 2
            draws = min(_MOST_GROWTH * full, max(full, growth * before["draws"]))
        return ISLANDS * max(
            1, math.ceil(min(draws, allowance / cost - ISLANDS) / ISLANDS)
        ), allowance

    def _worth_another(
        self, states: dict[int, State], spent: dict[int, int], passes: int, size: int
    ) -> bool:
        states = {i: state for i, state in self._contenders(states).items() if state["cost"]}
        sizes = {i: self._size(self.efforts[i], s, spent[i])[0] for i, s in states.items()}
        if not states or any(sizes[i] < max(states[i]["draws"], 2 * ISLANDS) for i in states):
            return False
        unsettled = not all(state["settled"] for state in states.values())
        # If the search added to the reference, tempering is no check on the first pass.
        unsettled |= passes == 1 and any(state["added"] for state in states.values())
        larger = any(
            sizes[i] > state["draws"] or state["draws"] > size for i, state in states.items()
        )
        return (unsettled and passes < _MOST_PASSES) or (size < self.wanted and larger)

    def _log_probabilities(self, states: dict[int, State]) -> dict[int, float]:
        logs = {
            i: s["log_evidence"] + math.log(self.problem.probabilities[i])
            for i, s in states.items()
        }
        total = logsumexp(np.array(list(logs.values())))
        return {index: value - total for index, value in logs.items()}

    def _contenders(self, states: dict[int, State]) -> dict[int, State]:
        logs = self._log_probabilities(states)
        return {index: state for index, state in states.items() if logs[index] > -_HOPELESS}

    def _thinned(
        self, states: dict[int, State], size: int, generator: np.random.Generator
    ) -> dict[int, State]:
        probabilities = normalised(np.array(list(self._log_probabilities(states).values())))
        shares = (1 - _EVEN_SHARE) * probabilities + _EVEN_SHARE / len(states)
        counts = np.maximum(np.bincount(systematic(shares, size), minlength=len(states)), 1)
        fewer = {}
        for (index, state), count in zip(states.items(), counts, strict=True):
            points = state["points"]
            groups = np.zeros(len(points), dtype=np.int64)
            if state["cost"]:
                groups = Reference.stored_in(state).shares(points).argmax(axis=0)
            # A parameter with a log scale is reported on its own scale too.
            prior = self.problem.models[index].prior
            columns = np.hstack([points, Space(prior).parameters(points)[:, prior.log_scale]])
            rows = thinned(columns, state["weights"], groups, int(count), generator)
            particles = taken(picked(state, *PARTICLE), rows)
            fewer[index] = {**state, **particles, "weights": np.full(count, 1 / count)}
        return fewer

    def _ess(self, states: dict[int, State], population: Population) -> float:
        """Kish's, less what the islands' errors show beyond those of independent draws.

        The mass below a median has the variance 1 / (4 n). The largest of many estimates of that
        is about three times too high.
        """
        logs = self._log_probabilities(states)
        excess = sum(
            math.exp(logs[index]) * max(0.0, 4 * state["mass_error"] ** 2 - 3 / state["draws"])
            for index, state in states.items()
        )
        return 1 / (1 / population.ess + excess)


def _judged(before: State, state: State, log_evidence: float) -> State:
    """The islands' errors, and whether the pass agrees with what came before it."""
    error, mass_error = bridging.errors_of(state)
    change = log_evidence - before["log_evidence"]
    shift = bridging.shift_from(before["points"], before["weights"], state)
    chance = math.sqrt(1 / len(before["points"]) + 1 / len(state["points"]))
    # Few draws cannot be as precise, and are then held to what they can do.
    precise = error <= max(_EVIDENCE_ERROR, 1.5 * chance) and mass_error <= max(_MASS_ERROR, chance)
    by_chance = 2 * math.hypot(error, before.get("error", 0.0))
    agrees = abs(change) <= 2 * _EVIDENCE_ERROR + by_chance and shift <= _MASS_ERROR + 2 * chance
    if "draws" in before:
        # Islands share a reference, so two passes can differ by more than their errors explain.
        # The pass with fewer draws takes the larger part of that.
        own = before["draws"] / (before["draws"] + len(state["points"]))
        unexplained = own * max(0.0, change**2 - error**2 - before["error"] ** 2)
        error = math.sqrt(error**2 + unexplained) if agrees else max(error, abs(change))
    return {
        "error": error,
        "mass_error": mass_error,
        "evidence_change": change,
        "mass_change": shift,
        "precise": precise,
        "settled": precise and agrees,
    }
