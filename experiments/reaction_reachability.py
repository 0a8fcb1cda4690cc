"""What temperature and inflows can reach in a reaction.

Lie brackets of the Modelica equations give the dimension of the states that can be reached at a fixed time, after
Drexler, Virágh and Tóth (Fuel, 2017). Our copy of their paper ends before its models, so the kinetic models are our
own, and the claims of its abstract are judged on those. f is the drift and g an input's field. The level is the first
at which the brackets attain the rank, and c[k] is the concentration of the k-th species.
"""

import itertools
from typing import Any

import casadi as ca
import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.analysis import dynamics, lie_bracket, lie_rank, local_controllability, reachability_rank

Rows = list[dict[str, Any]]
KINETICS, THEOREM = "ProcessPlants.Kinetics.", "Lie{g,[f,g]}"
CHAIN = [[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 1]]
PAIR = [[1, 0], [0, 1]], [[0, 1], [1, 0]]
CHAIN_POINTS, PAIR_POINTS = [(1, 1, 1), (1, 0, 0), (0, 1, 1), (0, 0, 1)], [(1, 1), (0, 1), (3, 1)]
# Reactants, products, activation temperatures, the stirred tank's feed, and the concentrations to try.
NETWORKS: dict[str, Any] = {
    "A → B": ([[1, 0]], [[0, 1]], [1000], [2, 0], [(1, 1), (0, 1)]),
    "A → B → C, distinct energies": (*CHAIN, [1000, 2000], [2, 0, 0], CHAIN_POINTS),
    "A → B → C, equal energies": (*CHAIN, [1000, 1000], [2, 0, 0], CHAIN_POINTS),
    "A ⇌ B, distinct energies": (*PAIR, [1000, 2000], [2, 0], PAIR_POINTS),
    "A ⇌ B, equal energies": (*PAIR, [1000, 1000], [2, 0], PAIR_POINTS),
    "2 H2 + O2 → 2 H2O": ([[2, 1, 0]], [[0, 0, 2]], [1000], [2, 1, 0], [(1, 1, 1), (0, 1, 1), (1, 0, 1), (0, 0, 1)]),
}
CELL_POINTS = [(1, 1, 1, 1, 1), (1, 1, 1, 0, 1), (0, 1, 1, 1, 1), (0, 0, 0, 1, 0)]
POLYNOMIALS = {"x2²": [0, 1, 0, 0], "x2": [1, 0, 0, 0], "x2³": [0, 0, 1, 0], "x2 + x2⁴": [1, 0, 0, 1], "0": [0] * 4}


def network(name: str, dilution: float) -> fc.Plant:
    reactants, products, energies, feed, _ = NETWORKS[name]
    parameters = {"species": len(feed), "steps": len(energies), "reactants": reactants, "products": products}
    parameters |= {"referenceRate": [1, 3][: len(energies)], "activationTemperature": energies}
    parameters |= {"dilutionRate": dilution, "feedConcentration": feed}
    return fc.load(KINETICS + "MassActionReactor", parameters=parameters)


def concentrations(values: tuple[int, ...]) -> dict[str, float]:
    return {f"concentration[{index}]": value for index, value in enumerate(values, 1)}


def ranks(plant: fc.Plant, point: dict[str, float], inputs: list[str]) -> dict[str, Any]:
    """The rank, and beside it what the paper's Theorem 1 takes for it."""
    found, model = reachability_rank(plant, point, inputs=inputs), dynamics(plant)
    fields = {name: ca.jacobian(model.rates, model.u[model.inputs.index(name)]) for name in inputs}
    fields |= {f"[f, {name}]": lie_bracket(model.rates, field, model.x) for name, field in fields.items()}
    printed = lie_rank(model, fields, point)
    figures: dict[str, Any] = {
        "states": len(found.states),
        "rank": found.rank,
        "level": found.level,
        THEOREM: printed.rank,
    }
    figures["exact"] = "yes" if found.is_exact and printed.is_exact else "lower bound"
    return figures | {"cannot be moved": "; ".join(found.directions).replace("concentration", "c")}


def passes_as_printed(plant: fc.Plant) -> bool:
    """Theorem 2 at the origin: brackets with g exactly 2 or 4 times lie within those with g once less."""
    model = dynamics(plant)
    f, g = ca.substitute(model.rates, model.p, model.p0), ca.jacobian(model.rates, model.u)
    level = brackets = [(1, g)]
    for _ in range(5):
        level = [(count + more, lie_bracket(a, v, model.x)) for count, v in level for more, a in ((0, f), (1, g))]
        brackets = brackets + level

    def rank(*counts: int) -> int:
        columns = ca.horzcat(*(field for count, field in brackets if count in counts))
        return int(np.linalg.matrix_rank(ca.Function("at", [model.x, model.u], [columns])(0, 0).full()))

    return all(rank(even - 1, even) == rank(even - 1) for even in (2, 4))


def temperature_control(report: fc.Report) -> Rows:
    report.section("Temperature as the input", "At 300 K, with s independent steps. The rank counts the temperature.")
    rows: Rows = []
    for name, (vessel, dilution) in itertools.product(NETWORKS, {"batch": 0, "stirred tank": 0.5}.items()):
        plant, (reactants, products, *_, points) = network(name, dilution), NETWORKS[name]
        s = np.linalg.matrix_rank(np.subtract(products, reactants))
        for point in points:
            case = {"reaction": name, "vessel": vessel, "concentrations": point, "s": s}
            rows.append(case | ranks(plant, concentrations(point), ["heating"]))
    ends = {}
    for name in ("A → B → C, distinct energies", "A → B → C, equal energies"):
        plant, rates = network(name, 0), np.random.default_rng(1).uniform(-100, 100, (100, 2))
        steps = (fc.Step(at=0.5, before=before, after=after) for before, after in rates)
        runs = [fc.simulate(plant, stop=1, dt=0.5, inputs={"heating": step}) for step in steps]
        ends[name] = [run["concentration[1]"][-1] for run in runs], [run["concentration[2]"][-1] for run in runs]
    report.chart("Batch after 1 s of random heating: an area, or a curve", points=ends, x="A (mol/m3)", y="B (mol/m3)")
    report.table("Reaction networks", rows)
    return rows


def other_systems(report: fc.Report) -> Rows:
    report.section("Other systems", "The fuel cell's species are H2, H+, e-, O2 and H2O. It has two independent steps.")
    cases: list[tuple[str, fc.Plant, list[str], object, dict[str, float]]] = []
    for name, coefficients in (("Example 1", POLYNOMIALS["x2²"]), ("Example 2", POLYNOMIALS["x2"])):
        plant = fc.load(KINETICS + "PolynomialChain", parameters={"coefficients": coefficients})
        cases += [(name, plant, ["u"], (0, x2), {"x[2]": x2}) for x2 in (0, 1)]
    triple = fc.load(KINETICS + "PolynomialChain", parameters={"n": 3, "coefficients": POLYNOMIALS["x2"]})
    cases.append(("Triple integrator", triple, ["u"], (0, 0, 0), {}))
    cell = fc.load(KINETICS + "FuelCell")
    for inputs, tried in ((["oxygenInflow"], CELL_POINTS), (["hydrogenInflow", "oxygenInflow"], CELL_POINTS[:3])):
        cases += [("Fuel cell", cell, inputs, point, concentrations(point)) for point in tried]
    reactor, both = fc.load("ExothermicReactor"), ["feedConcentration", "heating"]
    target = fc.steady_state(reactor, outputs={"product": 290, "temperature": 337.1}, free=both)
    points = {name: {**p.states, **p.inputs} for name, p in (("start", fc.steady_state(reactor)), ("target", target))}
    points |= {f"{name}, no reactant": values | {"reactant": 0} for name, values in points.items()}
    for inputs, label in itertools.product((["heating"], ["feedConcentration"], both), points):
        cases.append(("Exothermic reactor", reactor, inputs, label, points[label]))
    rows = [
        {"system": name, "inputs": ", ".join(inputs), "point": label, **ranks(plant, values, inputs)}
        for name, plant, inputs, label, values in cases
    ]
    report.table("Examples, fuel cell and reactor", rows)
    return rows


def small_time_tests(report: fc.Report) -> Rows:
    report.section("Small-time local controllability", "At the origin, with x2' = u. Sk holds g at most k times.")
    rows: Rows = []
    for name, coefficients in POLYNOMIALS.items():
        plant = fc.load(KINETICS + "PolynomialChain", parameters={"coefficients": coefficients})
        found = local_controllability(plant, order=4)
        verdicts = {"correct test": found.controllable, "test as printed": passes_as_printed(plant)}
        words = {test: "passes" if passed else "fails" for test, passed in verdicts.items()}
        rows.append({"x1'": name, "dimensions of S1 to S4": found.dimensions, **words, "verdict": str(found)})
    report.table("Hermes-Sussmann test", rows)
    return rows


def experiment(report: fc.Report) -> None:
    networks, others, tests = temperature_control(report), other_systems(report), small_time_tests(report)

    def claim(text: str, outcomes: list[bool]) -> None:
        report.claim(text, f"in {sum(outcomes)} of {len(outcomes)} cases", all(outcomes))

    def full(vessel: str, equal: tuple[bool, ...]) -> list[bool]:
        chosen = (row for row in networks if row["vessel"] == vessel and ("equal" in row["reaction"]) in equal)
        return [row["rank"] - 1 == row["s"] for row in chosen if all(row["concentrations"])]

    dimension = "at positive concentrations, the dimension besides the temperature is the number of independent steps"
    claim(f"Batch with distinct activation energies: {dimension}", full("batch", (False,)))
    claim(f"Batch with equal activation energies: {dimension}", full("batch", (True,)))
    claim(f"Stirred tank: {dimension}", full("stirred tank", (False, True)))
    highest = max(row["rank"] for row in others if row["system"] == "Fuel cell")
    report.claim("With inflows, the fuel cell's dimension can exceed its two independent steps", highest, highest > 2)
    claim("Theorem 1: Lie{g,[f,g]} gives the dimension", [r[THEOREM] == r["rank"] for r in networks + others])
    passed = [row for row in tests if row["test as printed"] == "passes"]
    claim("Theorem 2 as printed: what passes is locally controllable", ["Not" not in r["verdict"] for r in passed])
    claim("Examples 1 and 2 are strongly reachable", [r["rank"] == 2 for r in others if "Example" in r["system"]])
