"""Regress each model's points on the features in several ways, and let held-out simulations choose.

The candidates are the network; mixtures of linear regressions, on the selected features or on the
network's summaries, over neighbourhoods of a few sizes; and the nearest simulations with no
regression at all. They are weighed by stacking (Yao, Vehtari, Simpson and Gelman 2018), on how well
they predict the held-out simulations nearest to the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, reduce
from operator import add

import numpy as np

from abcdist.arrays import Flags, Floats, Integers
from abcdist.inference.proposals.mixture import Components
from abcdist.inference.samplers.emulation.experts import TrainingSet, fit_experts
from abcdist.inference.samplers.emulation.proposal import standard_normal
from abcdist.inference.targets.summaries.compiled.calls import product, whitener
from abcdist.inference.targets.summaries.learned import Examples, Learned, Network, fit_network
from abcdist.inference.targets.summaries.network import Cases, Head
from abcdist.problem.bound import BoundModel, BoundProblem

_FOLDS = 5  # each replicate holds out another fifth
_NEAR_SHARE, _LEAST_NEAR, _MOST_NEAR = 1 / 9, 150, 3000  # the smallest neighbourhood
_WIDER = 3  # each neighbourhood has this many times the simulations of the last
_LEAST_CASES = 20  # of a model, for it to be estimated: four to hold out
_CASES_PER_COVARIATE = 4
_CARRIED = 3  # candidates that go on from the first replicate to the others, at most
_BEATEN = 2.5  # standard errors behind the best, beyond which one does not
_NEGLIGIBLE = 0.15  # a smaller stacking weight only covers a few outliers, and would add wide tails
_STACKING_STEPS = 100  # of EM, which settle the weights to about 0.01

_Choice = tuple[str, int]  # what to regress on, and on how many of the nearest examples


@dataclass(frozen=True)
class Effort:
    replicates: int
    steps: int  # of training the network, at most
    components: int  # of a mixture of regressions, at most
    cases: int  # that one of those is fitted to, at most


# An estimate that only shapes the next proposal may be rough.
QUICK, THOROUGH = Effort(1, 400, 4, 2500), Effort(3, 3000, 32, 8000)


@dataclass(frozen=True)
class Regressed:
    """One model's posterior, with the mixture of proposals as its prior."""

    near: Integers  # the examples nearest to the data, in that order
    replicates: list[Components]
    shares: Floats  # the model's probability, by each replicate


@dataclass(frozen=True)
class _Candidate:
    at_the_data: Components
    held_out: Floats  # log densities, up to a constant that all candidates share


def regress(
    problem: BoundProblem, examples: Examples, effort: Effort, seed: int
) -> tuple[Learned, dict[int, Regressed]]:
    """The distance, and an estimate for each model that has enough examples."""
    folds = np.arange(len(examples.models)) % _FOLDS
    held = [folds == fold for fold in range(effort.replicates)]

    @cache
    def network(replicate: int) -> Network:
        """Training takes most of the time, so it waits until a network is wanted."""
        rng = np.random.default_rng([seed, replicate])
        return fit_network(problem, examples, held[replicate], effort.steps, rng)

    distance = network(0).distance(examples)
    order = np.argsort(distance.of_inputs(examples.values), kind="stable")
    estimates = {}
    for model in problem.models:
        if len(rows := order[examples.models[order] == model.index]) >= _LEAST_CASES:
            least = max(_NEAR_SHARE * len(rows), min(_LEAST_NEAR, len(rows) / 2), _LEAST_CASES)
            near, shares = rows[: int(min(least, _MOST_NEAR))], np.ones(len(held))
            if len(problem.models) > 1:
                heads = [_at_the_data(network(k), model) for k in range(len(held))]
                shares = np.array([head.model_shares[model.index, 0] for head in heads])
            if not all(0 < out[near].sum() < len(near) for out in held):
                continue
            mixtures = [standard_normal(0)] * len(held)
            if len(model.prior):
                mixtures = _mixtures(model, examples, rows, len(near), network, held, effort)
            estimates[model.index] = Regressed(near, mixtures, shares)
    return distance, estimates


def _mixtures(
    model: BoundModel,
    examples: Examples,
    rows: Integers,
    near: int,
    network: Callable[[int], Network],
    held: list[Flags],
    effort: Effort,
) -> list[Components]:
    """One for each replicate. The first tries every candidate, and the others only its best."""
    points = examples.points[:, model.columns]
    selected = examples.values[:, examples.features.selected]

    def fitted(choice: _Choice, replicate: int) -> _Candidate:
        (kind, size), out = choice, held[replicate]
        tested = rows[:near][out[rows[:near]]]
        if kind == "network":
            return _by_network(network(replicate), model, tested)
        covariates = selected if kind == "features" else selected[:, :0]
        if kind == "summaries":
            covariates = network(replicate).summaries()
        return _by_experts(covariates, points, rows[:size], out, tested, effort.components)

    choices = list(_choices(near, len(rows), effort, selected.shape[1]))
    first = [fitted(choice, 0) for choice in choices]
    scores = np.array([fit.held_out for fit in first])
    order = np.argsort(-scores.sum(axis=1), kind="stable")
    behind = scores[order[0]] - scores
    plausible = behind.sum(axis=1) <= _BEATEN * np.sqrt(near / _FOLDS * behind.var(axis=1))
    best = order[plausible[order]][:_CARRIED]
    replicates = [[first[k] for k in best]]
    replicates += [[fitted(choices[k], later) for k in best] for later in range(1, len(held))]
    weights = _stacked(np.hstack([[fit.held_out for fit in fits] for fits in replicates]))
    return [
        reduce(add, (fits[k].at_the_data.scaled(mass=weights[k]) for k in np.flatnonzero(weights)))
        for fits in replicates
    ]


def _choices(near: int, known: int, effort: Effort, selected: int) -> Iterator[_Choice]:
    most = min(known, effort.cases)
    yield "network", most
    yield "nothing", near
    sizes = sorted({max(near, min(near * _WIDER**power, most)) for power in range(3)})
    for size in sizes:
        if 0 < selected * _CASES_PER_COVARIATE <= size:
            yield "features", size
    yield "summaries", sizes[len(sizes) // 2]
    # Summaries are few, so they can afford more cases, which pay for more components.
    if effort.replicates > 1 and known >= 2 * most:
        yield "summaries", min(known, _WIDER * most)


def _at_the_data(network: Network, model: BoundModel) -> Head:
    cases = network.cases
    inputs, targets = np.zeros((len(cases.inputs), 1)), np.zeros((len(cases.targets), 1))
    return network.head(Cases(inputs, targets, np.array([model.index]), cases.owners))


def _by_network(network: Network, model: BoundModel, tested: Integers) -> _Candidate:
    scaling, centre = network.scalings[model.index], network.centres[model.index]
    masses, means, factors = _at_the_data(network, model).mixture(0)
    inverse = np.tril(np.linalg.inv(scaling))
    means = centre + np.einsum("ij,kj->ki", inverse, means)
    mixture = Components(masses, means, np.einsum("ij,kjl->kil", inverse, factors))
    head = network.head(network.cases.where(tested))
    given_model = head.log_likelihoods - np.log(head.model_shares[model.index])
    return _Candidate(mixture, given_model + np.log(np.diag(scaling)).sum())


def _by_experts(
    covariates: Floats, points: Floats, rows: Integers, held: Flags, tested: Integers, most: int
) -> _Candidate:
    """``rows`` run from the nearest outwards. The data's covariates are 0."""
    values, points = covariates[rows].T, points[rows].T
    centre, sds = points.mean(axis=1), np.maximum(points.std(axis=1), 1e-12)
    design = np.ones((1, len(rows) + 1))  # its last column is the data
    if len(values):
        values = np.hstack([values, np.zeros((len(values), 1))]) - values.mean(axis=1)[:, None]
        moments = product(values, values.T) / len(rows)
        root = whitener(moments + np.diag(1e-6 * np.diag(moments) + 1e-12))
        design = np.vstack([design, product(root, values)])
    fading = 1 - 0.8 * np.arange(len(rows)) / len(rows)  # the nearer count for more
    cases = TrainingSet(design[:, :-1], (points - centre[:, None]) / sds[:, None], fading)
    out = held[rows]
    experts = fit_experts(cases.where(np.flatnonzero(~out)), cases.where(np.flatnonzero(out)), most)
    mixture = Components(
        np.exp(experts.log_shares(design[:, -1:])[:, 0]),
        centre + sds * np.einsum("kic,c->ki", experts.slopes, design[:, -1]),
        sds[:, None] * experts.factors,
    )
    own = cases.where(np.flatnonzero(out)[: len(tested)])
    return _Candidate(mixture, experts.log_density(own) - np.log(sds).sum())


def _stacked(log_densities: Floats) -> Floats:
    """The weights of the mixture of candidates, one in each row, that predicts best."""
    weights = np.full(len(log_densities), 1 / len(log_densities))
    densities = np.exp(np.maximum(log_densities - log_densities.max(axis=0), -100))
    for _ in range(_STACKING_STEPS):
        shares = weights[:, None] * densities
        weights = (shares / shares.sum(axis=0)).mean(axis=1)
    weights = np.where(weights < _NEGLIGIBLE, 0.0, weights)
    return weights / weights.sum()
