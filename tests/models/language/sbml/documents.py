"""Small SBML documents for tests, and their meaning worked out without compiling."""

import libsbml
import numpy as np
from scipy.integrate import odeint

from abcdist.models.base import Binding
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.sbml import SBML
from abcdist.models.measurements import Measurements

MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'
_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    **dict.fromkeys(["assignmentRule", "rateRule", "algebraicRule"], "Rules"),
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    if formula.startswith("<"):
        return f"<math {MATHML}>{formula}</math>"
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def element(tag, inside="", **attributes):
    written = {k: str(v).lower() if isinstance(v, bool) else v for k, v in attributes.items()}
    pairs = "".join(f' {key}="{value}"' for key, value in written.items() if value is not None)
    return f"<{tag}{pairs}>{inside}</{tag}>"


def compartment(name="cell", size=1, **more):
    return element("compartment", id=name, size=size, constant=False, **more)


def species(name, **attributes):
    flags = dict.fromkeys(["hasOnlySubstanceUnits", "boundaryCondition", "constant"], False)
    return element("species", **{"id": name, "compartment": "cell", **flags, **attributes})


def parameter(name, value=None):
    return element("parameter", id=name, value=value, constant=False)


def function(name, formula):
    return element("functionDefinition", math(formula), id=name)


def initially(name, formula):
    return element("initialAssignment", math(formula), symbol=name)


def assigned(name, formula):
    return element("assignmentRule", math(formula), variable=name)


def rate(name, formula):
    return element("rateRule", math(formula), variable=name)


def reference(name, stoichiometry=1, **more):
    attributes = {"species": name, "stoichiometry": stoichiometry, "constant": False, **more}
    return element("speciesReference", **attributes)


def reaction(name, reactants, products, law, local=None, reversible=False):
    """A side is a species' id, a `reference`, or ""."""
    inside = "".join(
        element(f"listOf{title}", side if side.startswith("<") else reference(side))
        for title, side in (("Reactants", reactants), ("Products", products))
        if side
    )
    own = "".join(element("localParameter", id=k, value=v) for k, v in (local or {}).items())
    if law:
        inside += element("kineticLaw", math(law) + (own and element("listOfLocalParameters", own)))
    return element("reaction", inside, id=name, reversible=reversible)


def document(*parts, level="level3/version2/core", header='level="3" version="2"', **attributes):
    lists = dict.fromkeys(_LISTS.values(), "")
    for part in parts:
        lists[_LISTS[part[1:].replace(">", " ").split()[0]]] += part
    inside = "".join(element(f"listOf{title}", items) for title, items in lists.items() if items)
    model = element("model", inside, **attributes)
    return f'<sbml xmlns="http://www.sbml.org/sbml/{level}" {header}>{model}</sbml>'.encode()


def binding(columns, times=(0.0,), parameters=(), constants=None):
    wanted = Measurements.blank(
        (len(times), len(columns)), np.array(times, dtype=float), tuple(columns)
    )
    return Binding(tuple(parameters), wanted, constants or {})


def value_of(content, formula, time=0.0, theta=None, constants=None, **settings):
    """A formula's value at one time, by SciPy's integration of the translated trees."""
    theta = theta or {}
    simulator = SBML(content, observe={"out": formula}, **settings)
    built = simulator._build(binding(["out"], [time], theta, constants), {})
    system = built.system

    def values(trees, state, now):
        known = theta | dict(zip(system.states, state, strict=True))
        return [float(evaluate(tree, known, now)) for tree in trees]

    state = [float(evaluate(tree, theta)) for tree in system.initial]
    if time > system.start:
        span = [system.start, time]
        state = odeint(lambda y, t: values(system.derivatives, y, t), state, span, rtol=1e-9)[-1]
    output = simulator._observe["out"].resolved(built.scope, system.states).trees
    return values(output, state, time)[0]


def event(trigger, delay=None, priority=None, persistent=True, initial=True, saves=True, **values):
    inside = element("trigger", math(trigger), initialValue=initial, persistent=persistent)
    for tag, formula in (("priority", priority), ("delay", delay)):
        inside += element(tag, math(formula)) if formula else ""
    assignments = (element("eventAssignment", math(v), variable=k) for k, v in values.items())
    inside += element("listOfEventAssignments", "".join(assignments))
    return element("event", inside, useValuesFromTriggerTime=saves)
