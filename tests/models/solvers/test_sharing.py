import numpy as np

from abcdist.models.base import Cutoff
from abcdist.models.solvers.sharing import runs_for
from abcdist.models.solvers.solving import Solving
from tests.models.solvers.differential.systems import system

DECAY = system({"x": "-k*x"}, [1], "k unused")
EXPERIMENTS = {
    0: (np.array([0, 1]), np.array([1.0, 1.0, 3.0])),
    1: (np.array([2, 1]), np.array([1.0])),
    2: (np.array([0, 3]), np.array([2.0, 3.0, 4.0])),
}


def test_experiments_that_differ_in_nothing_that_the_model_uses_are_one_simulation():
    shared, alone = runs_for(Solving("auto"), DECAY, EXPERIMENTS)
    assert (shared.number, shared.times.tolist(), alone.number) == (2, [1, 2, 3, 4], 1)
    for number, places in shared.places.items():
        assert shared.times[places].tolist() == EXPERIMENTS[number][1].tolist()


def test_random_experiments_stay_independent():
    assert len(runs_for(Solving("gillespie"), DECAY, EXPERIMENTS)) == 3


def test_a_pooled_cutoff_never_overstates_the_distance():
    rng, sources = np.random.default_rng(1), np.array([0, 0, 0, 2, 2, 3, 4])
    weights, outputs = np.array([1, 2, 0.5, 0, 3, 1, 0]), rng.normal(size=(500, 5))
    for power in (1, 2):
        whole = Cutoff(rng.normal(size=7), weights, power, 1.0)
        excess = whole.distances(outputs[:, sources]) - whole.pooled(sources, 5).distances(outputs)
        assert excess.min() > -1e-12
    assert np.ptp(excess) < 1e-12  # for squares, only the scatter between replicates is lost
