"""Passivity against flatness on an exothermic reactor.

After Sira-Ramirez. Between minutes 6 and 16 the reactor goes from its hot steady state to an unstable one. P is the
passivity controller with a plan for the passive outputs, LF linearises the errors of the flat outputs, and PF is the
law of P with the plan of LF. All are sampled every 0.06 s. Tables and claims are in mol/l, kelvin and minutes.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.control.flatness import FlatnessController, PassivityFlatnessController
from pyfmi_ctl.control.passivity import PassivityController
from pyfmi_ctl.control.planning import Transfer, check_plan

MINUTE, DT, GAIN = 60.0, 0.06, 2 / 60
STATES, FLAT, PASSIVE = ("reactant", "product", "temperature"), ("product", "temperature"), ("reactant", "temperature")
INPUTS = FEED, HEATING = "feedConcentration", "heating"
LIMITS = {FEED: (0.0, 1102.0), HEATING: (300 / MINUTE, 500 / MINUTE)}
SCALES = {"reactant": 1e-3, "product": 1e-3, "temperature": 1.0, FEED: 1e-3, HEATING: MINUTE}  # to the paper's units
SATURATED = {FEED: 10.0, HEATING: 0.1 / MINUTE}  # by how much a demand must pass its limit
ARRIVED = {"reactant": 1.0, "product": 1.0, "temperature": 0.1}  # how near a run must end to an equilibrium


class Scenario(NamedTuple):
    start_errors: tuple[float, ...] = (0, 0, 0)  # as shares of the three states
    drifts: tuple[float, ...] = (0, 0, 0)  # the peak changes of exothermicity, dilution and cooling


def start_error(share: float) -> Scenario:
    return Scenario(start_errors=(share, share, share))


def drift(share: float) -> Scenario:
    return Scenario(drifts=(-share, share, -share))


CASES = {
    "nominal": (Scenario(), ("LF", "PF", "P")),
    "start +10 %": (start_error(0.1), ("LF", "PF")),
    "start -10 %": (start_error(-0.1), ("LF", "PF")),
    "drift 40 %": (drift(0.4), ("LF", "PF")),
    "drift 6 %": (Scenario(drifts=(-0.06, 0.06, -0.05)), ("PF",)),
}
Runs = dict[tuple[str, str, str], fc.Result]  # by law, case, and limits "on" or "off"
Rows = dict[tuple[str, str, str], dict[str, Any]]


def experiment(report: fc.Report) -> None:
    runs = {
        (law, case, limits): run(law, scenario, limits)
        for limits, (case, (scenario, laws)) in itertools.product(("off", "on"), CASES.items())
        for law in laws
    }
    rows = {key: dict(zip(("law", "case", "limits"), key, strict=True)) | figures(runs[key]) for key in runs}
    show_equilibria(report, runs)
    report.section("All cases", "Errors are the largest against the flat outputs' plan. Saturation is in minutes.")
    report.table("Cases", rows.values())
    show_trends(report, runs)
    for claims in (nominal_claims, start_claims, drift_claims):
        claims(report, rows)


@cache
def equilibria() -> dict[str, fc.OperatingPoint]:
    plant = fc.load("ExothermicReactor")
    return {
        "start": fc.steady_state(plant),
        "target": fc.steady_state(plant, outputs={"product": 290, "temperature": 337.1}, free=INPUTS),
        "trap": fc.steady_state(plant, {FEED: 1102, HEATING: 300 / MINUTE}),
    }


def plan(outputs: tuple[str, ...], minutes: float = 10) -> dict[str, Transfer]:
    start, target = equilibria()["start"].states, equilibria()["target"].states
    transfer = partial(Transfer, at=6 * MINUTE, duration=minutes * MINUTE, smoothness=(4, 5))
    return {name: transfer(before=start[name], after=target[name]) for name in outputs}


@cache
def controllers(limits: str) -> dict[str, fc.Controller]:
    model, ranges = fc.load("ExothermicReactor"), LIMITS if limits == "on" else dict.fromkeys(INPUTS, (None, None))
    linearising = partial(FlatnessController, model, plan(FLAT), INPUTS, poles=-GAIN, limits=ranges)
    combined = partial(PassivityFlatnessController, model, plan(FLAT), INPUTS, passive_outputs=PASSIVE, damping=GAIN)
    return {
        "P": PassivityController(model, plan(PASSIVE), INPUTS, damping=GAIN, limits=ranges),
        "LF": linearising(),
        "PF": combined(limits=ranges, auxiliary_start="plan"),
        # Other readings of what the paper leaves open.
        "LF on demands": linearising(compensate_limits=False),
        "PF from the measurement": combined(limits=ranges),
    }


def bump(peak: float, variance: float) -> Callable[[float], float]:
    """A Gaussian about minute 11. An input is held for a sample, so it takes the value from the middle of that."""
    return lambda t: 1 + peak * math.exp(-(((t + DT / 2) / MINUTE - 11) ** 2) / variance)


def run(law: str, scenario: Scenario, limits: str = "on", dt: float = DT, minutes: float = 30) -> fc.Result:
    start, errors = equilibria()["start"].states, zip(STATES, scenario.start_errors, strict=True)
    first = {f"{state}_start": (1 + error) * start[state] for state, error in errors}
    plant = fc.load("ExothermicReactor", parameters={"steadyStart": False, **first})
    names = "exothermicityFactor", "dilutionFactor", "coolingFactor"
    drifts = zip(names, scenario.drifts, (0.2, 0.4, 0.2), strict=True)
    inputs = {name: bump(peak, variance) for name, peak, variance in drifts if peak}
    with warnings.catch_warnings(action="ignore", category=fc.ModelWarning):  # of the runs that ignore the limits
        return fc.simulate(plant, controllers(limits)[law], stop=minutes * MINUTE, dt=dt, inputs=inputs)


def ending(result: fc.Result) -> str:
    for name, point in equilibria().items():
        if all(abs(result[state][-1] - point.states[state]) <= near for state, near in ARRIVED.items()):
            return name
    return "no equilibrium"


def figures(result: fc.Result) -> dict[str, Any]:
    row: dict[str, Any] = {"end": ending(result)}
    row |= {"least reactant": 1e-3 * result["reactant"].min(), "peak product": 1e-3 * result["product"].max()}
    for name, label in zip(INPUTS, ("feed", "heating"), strict=True):
        row |= {f"least {label}": SCALES[name] * result[name].min(), f"most {label}": SCALES[name] * result[name].max()}
        saturated = np.abs(result[f"{name}.demand"] - result[name]) > SATURATED[name]
        row[f"{label} saturated"] = saturated[:-1].sum() * DT / MINUTE
    for name, planned in plan(FLAT).items():
        row[f"{name} error"] = SCALES[name] * np.abs(result[name] - planned(result.time)).max()
    return row


def show_equilibria(report: fc.Report, runs: Runs) -> None:
    plant, rows = fc.load("ExothermicReactor"), []
    for name, point in equilibria().items():
        values = {key: SCALES[key] * value for key, value in {**point.states, **point.inputs}.items() if key in SCALES}
        poles = np.sort(MINUTE * fc.linearize(plant, point).poles().real)
        numbered = {f"pole {k}": pole for k, pole in enumerate(poles, 1)}
        rows.append({"equilibrium": name, **values, **numbered, "stable": "yes" if poles[-1] < 0 else "no"})
    report.section("Three equilibria", "The trap is where the reactor rests with the most feed and the least heating.")
    report.table("Equilibria", rows)
    paths = {f"{law}, nominal": runs[law, "nominal", "on"] for law in ("LF", "PF", "P")}
    lines = {name: (one["temperature"][::10], 1e-3 * one["product"][::10]) for name, one in paths.items()}
    points = {row["equilibrium"]: (row["temperature"], row["product"]) for row in rows}
    report.chart("Paths with limits", lines, points=points, x="temperature (K)", y="product (mol/l)")


def show_trends(report: fc.Report, runs: Runs) -> None:
    whole, start = slice(None, None, 20), slice(5000)
    views = (
        ("nominal", "off", whole),
        ("nominal", "on", whole),
        ("start +10 %", "on", start),
        ("drift 40 %", "on", whole),
    )
    for case, limits, rows in views:
        report.section(f"{case.capitalize()}, limits {limits}")
        shown = {law: runs[law, case, limits] for law in CASES[case][1]}
        for name, unit in {"product": "mol/l", "temperature": "K", FEED: "mol/l", HEATING: "K/min"}.items():
            lines = {law: (one.time[rows] / MINUTE, SCALES[name] * one[name][rows]) for law, one in shown.items()}
            report.chart(name, lines, x="time (min)", y=unit)
    report.section("The nominal transfer in full")
    report.add("PF with limits", runs["PF", "nominal", "on"], show=[*STATES, *INPUTS])


def nominal_claims(report: fc.Report, rows: Rows) -> None:
    free = rows["P", "nominal", "off"]
    figure = "end: {end}; feed up to {most feed:.3g}, heating down to {least heating:.0f}".format_map(free)
    holds = free["end"] == "target" and free["least heating"] < 0
    report.claim("Without limits P arrives, but with unrealistic inputs", figure, holds)

    slow = 1e-3 * check_plan(fc.load("ExothermicReactor"), plan(PASSIVE, 100), INPUTS).result["product"].max()
    figure = f"peak product {slow:.3g} in 100 min, {free['peak product']:.3g} in 10"
    report.claim("A slower plan does not help P", figure, slow >= free["peak product"])

    end = rows["P", "nominal", "on"]["end"]
    report.claim("With limits P ends in an unwanted equilibrium", f"end: {end}", end == "trap")

    for law in ("LF", "PF"):
        row = rows[law, "nominal", "on"]
        end, time = row["end"], row["feed saturated"] + row["heating saturated"]
        figure = f"end: {end}; saturated for {time:g} min"
        report.claim(f"{law} arrives without saturation", figure, end == "target" and time == 0)

    pairs = ([run(law, Scenario(), "off", dt, 16)["product"] for law in ("LF", "PF")] for dt in (DT, DT / 4))
    coarse, fine = (1e-3 * np.abs(one - other).max() for one, other in pairs)
    figure = f"the products differ by {coarse:.2g}, and by {fine:.2g} at a quarter of the sample time"
    report.claim("Undisturbed, LF and PF coincide but for the sampling", figure, fine < coarse / 3)


def start_claims(report: fc.Report, rows: Rows) -> None:
    patterns = list(itertools.product((0.1, -0.1), repeat=3))
    ends = [ending(run(law, Scenario(errors))) for law in ("LF", "PF") for errors in patterns]
    figure = f"with limits, {ends.count('target')} of {len(ends)} arrive"
    report.claim("LF and PF recover from 10 % start errors of any signs", figure, set(ends) == {"target"})

    least = rows["PF", "start +10 %", "off"]["least reactant"]
    other = figures(run("PF from the measurement", start_error(0.1), "off"))["least reactant"]
    figure = f"least reactant {least:.3g}; {other:.3g} if its state starts at the measurement"
    report.claim("Without limits PF then drives the reactant negative", figure, least < 0)

    small, large = (figures(run("LF", start_error(share), "off"))["least reactant"] for share in (0.2, 0.3))
    figure = f"least reactant {small:.3g} at +20 %, {large:.3g} at +30 %"
    report.claim("LF does so only at much larger errors", figure, small >= 0 > large)

    row = rows["PF", "start +10 %", "on"]
    used = (row["most feed"] - row["least feed"]) / 1.102, (row["most heating"] - row["least heating"]) / 200
    figure = "the feed spans {:.0%} of its range, and the heating {:.0%}".format(*used)
    report.claim("With limits, PF swings both inputs from end to end at +10 %", figure, min(used) > 0.95)

    times = [rows["LF", f"start {sign}10 %", "on"]["heating saturated"] for sign in "+-"]
    figure = "heating saturated for {:.3g} min at +10 %, {:.3g} min at -10 %".format(*times)
    report.claim("LF recovers without saturation", figure, max(times) == 0)

    ends = [ending(run("PF", start_error(share))) for share in (0.2, -0.2, 0.3, -0.3, 0.5, -0.5)]
    figure = f"with limits, {ends.count('target')} of {len(ends)} arrive from 20, 30 and 50 %, up and down"
    report.claim("Larger start errors destabilise PF", figure, set(ends) != {"target"})


def drift_claims(report: fc.Report, rows: Rows) -> None:
    strong, mild = rows["LF", "drift 40 %", "on"], rows["PF", "drift 6 %", "on"]
    other = ending(run("LF on demands", drift(0.4)))
    figure = f"end: {strong['end']}; {other} if the feed's law ignores the heating's limit"
    report.claim("LF survives a drift of 40 %", figure, strong["end"] == "target")
    report.claim("PF survives a drift of 6 %", f"end: {mild['end']}", mild["end"] == "target")

    times = mild["heating saturated"], strong["heating saturated"]
    figure = "heating saturated for {:.3g} min against {:.3g} min".format(*times)
    report.claim("Its inputs are then like those of LF at 40 %", figure, (times[0] > 0) == (times[1] > 0))

    limited, free = (rows["PF", "drift 40 %", limits]["end"] for limits in ("on", "off"))
    report.claim("With limits PF fails at a drift of 40 %", f"end: {limited}", limited != "target")
    report.claim(
        "It fails by blowing up", f"end: {limited}; {free} without limits", "no equilibrium" in (limited, free)
    )

    tried = ("PF", 7), ("PF", 8), ("LF", 8), ("LF", 60)
    ends = {(law, percent): ending(run(law, drift(percent / 100))) for law, percent in tried}
    figure = "; ".join(f"{law} at {percent} %: {end}" for (law, percent), end in ends.items())
    report.claim("With limits LF stands more drift than PF", figure, ends["LF", 8] == "target" != ends["PF", 8])
