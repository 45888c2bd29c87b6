"""One experiment of a PEtab problem as a plain SBML model, for libRoadRunner and for us.

It is the condition that has the most measurements, without any equilibration. Every species is
reported at each of its times. The parameters that vary are the estimated ones on which no initial
value depends, which spares libRoadRunner its slow reset.
"""

import re

import libsbml
import numpy as np

from abcdist.models.base import Binding
from abcdist.models.language.sbml import SBML
from abcdist.models.measurements import Measurements


class Experiment:
    def __init__(self, yaml):
        import petab.v1 as petab
        import roadrunner

        problem = petab.Problem.from_yaml(yaml)
        table, model = problem.measurement_df, problem.model.sbml_model
        condition = table["simulationConditionId"].mode().iloc[-1]
        times = table.loc[table["simulationConditionId"] == condition, "time"].to_numpy(float)
        self.times = np.unique(np.append(0.0, np.where(np.isinf(times), 100.0, times)))
        values = dict(zip(problem.x_ids, problem.x_nominal, strict=True))
        for name, value in problem.condition_df.loc[condition].items():
            if not isinstance(value := values.get(value, value), str) and not np.isnan(value):
                values[name] = value
        for name, value in values.items():
            if model.getParameter(name):
                model.getParameter(name).setValue(float(value))
            elif model.getSpecies(name):
                model.getSpecies(name).setInitialConcentration(float(value))
        assignments = list(model.getListOfInitialAssignments())
        starts = {each.getSymbol() for each in assignments}
        for each in assignments:
            starts.update(re.findall(r"\w+", libsbml.formulaToL3String(each.getMath())))
        self._text = libsbml.writeSBMLToString(model.getSBMLDocument())
        laws = [each.getKineticLaw() for each in model.getListOfReactions()]
        formulas = (
            libsbml.formulaToL3String(e.getMath()) for e in (*laws, *model.getListOfRules())
        )
        used = set(re.findall(r"\w+", " ".join(formulas))) - starts
        self._names = tuple(n for n in problem.x_free_ids if model.getParameter(n) and n in used)
        self.values = np.array([values[name] for name in self._names])

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self._engine = engine = roadrunner.RoadRunner(self._text)
        self._has_events = bool(model.getNumEvents())
        species = engine.model.getFloatingSpeciesIds()
        self._species = tuple(species or engine.getRateRuleIds())
        in_brackets = {n for n in species if not model.getSpecies(n).getHasOnlySubstanceUnits()}
        engine.timeCourseSelections = [f"[{n}]" if n in in_brackets else n for n in self._species]
        engine.integrator.maximum_num_steps = 100_000
        known = engine.model.getGlobalParameterIds()
        self._places = np.array([known.index(name) for name in self._names], dtype=np.int32)
        self._initial = engine.model.getFloatingSpeciesAmounts()
        self._resets = self._has_events or bool(engine.model.getNumRateRules())

    def ours(self, **settings):
        shape = len(self.times), len(self._species)
        layout = Measurements.blank(shape, self.times, self._species)
        runner = SBML(self._text.encode(), **settings).bind(Binding(self._names, layout))

        def simulate(theta):
            ran = runner(theta, np.zeros(len(theta), np.uint64))
            ran.outputs[ran.outcomes > 0] = np.nan
            return ran.outputs.reshape(-1, *shape)

        return simulate

    def theirs(self, theta, rtol):
        engine, outputs = self._engine, []
        engine.integrator.relative_tolerance = rtol
        engine.integrator.absolute_tolerance = rtol * 1e-3
        for row in theta:
            if self._resets:
                engine.reset()
            else:
                engine.model.setFloatingSpeciesAmounts(self._initial)
            engine.model.setGlobalParameterValues(self._places, row)
            try:
                outputs.append(engine.simulate(times=self.times))
            except RuntimeError:
                outputs.append(np.full((len(self.times), len(self._species)), np.inf))
        return np.array(outputs)
