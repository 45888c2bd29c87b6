"""A PEtab problem's log likelihood by AMICI, set up for speed.

    python -m benchmarks.peers.with_amici PROBLEM.yaml FOLDER

compiles the model into FOLDER and computes one likelihood. The model has no code for sensitivities,
AMICI removes conserved quantities, and the C++ is compiled for this processor.
"""

import logging
import os
import sys
import warnings
from pathlib import Path

import numpy as np

os.environ.setdefault("CXXFLAGS", "-O3 -march=native")


class Amici:
    def __init__(self, yaml: Path, folder: Path):
        import petab.v1 as petab
        from amici.importers.petab.v1 import import_petab_problem
        from amici.sim import sundials
        from amici.sim.sundials.petab.v1 import _conditions, _parameter_mapping

        logging.disable(logging.CRITICAL)
        warnings.simplefilter("ignore")
        self._sundials, self._conditions = sundials, _conditions
        self.problem = problem = petab.Problem.from_yaml(yaml)
        self.model = import_petab_problem(
            problem, folder, model_name=folder.name, generate_sensitivity_code=False, verbose=False
        )
        self.solver = self.model.create_solver()
        self.solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        conditions = problem.get_simulation_conditions_from_measurement_df()
        self._mapping = _parameter_mapping.create_parameter_mapping(
            problem, conditions, scaled_parameters=True, amici_model=self.model
        )
        self._blank = _conditions.create_edatas(self.model, problem, conditions)
        self._nominal = dict(zip(problem.x_ids, problem.x_nominal, strict=True))
        self.settles = "preequilibrationConditionId" in conditions or bool(
            np.isinf(problem.measurement_df["time"]).any()
        )
        self.use(1e-10, 1e-13)
        if self.log_likelihood(self.experiments({})) == -np.inf:  # Lang's needs more than 10,000
            self.solver.set_max_steps(200_000)

    def use(self, rtol: float, atol: float, newton: bool = False) -> None:
        """``newton`` tries Newton's method for a steady state, before integrating to it."""
        modes = self._sundials.SteadyStateComputationMode
        self.solver.set_relative_tolerance(rtol)
        self.solver.set_absolute_tolerance(atol)
        self.solver.set_newton_max_steps(40 * newton)
        self.model.set_steady_state_computation_mode(
            modes.integrateIfNewtonFails if newton else modes.integrationOnly
        )

    def experiments(self, values: dict[str, float]) -> list:
        """Each condition with its parameters filled in. This Python is never timed."""
        scaled = self.problem.scale_parameters(self._nominal | values)
        filled = [self._sundials.ExpData(each) for each in self._blank]
        self._conditions.fill_in_parameters(filled, scaled, True, self._mapping, self.model)
        return filled

    def log_likelihood(self, experiments: list) -> float:
        """By the C++ library's own function, without AMICI's Python wrappers."""
        from amici._installation.amici import run_simulation

        total, model, solver = 0.0, self.model.get(), self.solver.get()
        for each in experiments:
            result = run_simulation(solver, each, model)
            if result.status:
                return -np.inf
            total += result.llh
        return total


if __name__ == "__main__":
    peer = Amici(Path(sys.argv[1]), Path(sys.argv[2]))
    print(peer.log_likelihood(peer.experiments({})))
