"""Nonlinear MPC against the flatness controller on an exothermic reactor.

Between minutes 6 and 16 the reactor goes from its hot steady state to an unstable one, within its input limits. Both
controllers have the nominal model and the same plan, and know nothing of the start errors and drifts, which are those
of reactor_flatness. The MPC samples every 3 s, looks one minute ahead and estimates the model's error. With a filter,
it does not measure the reactant. The flatness controller runs at 3 s too, and at its own 0.06 s.
Tables and claims are in mol/l, kelvin and minutes.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.control.flatness import FlatnessController
from pyfmi_ctl.control.nmpc import NonlinearMPC
from pyfmi_ctl.control.planning import Transfer

MINUTE, DT, FINE = 60.0, 3.0, 0.06
OUTPUTS, INPUTS = ("product", "temperature"), ("feedConcentration", "heating")
LIMITS = {"feedConcentration": (0.0, 1102.0), "heating": (300 / MINUTE, 500 / MINUTE)}
TARGET = {"product": 290.0, "temperature": 337.1}
NEAR = {"reactant": 1.0, "product": 1.0, "temperature": 0.1}  # how near the target a run must end
UNITS = {"product": (1e-3, "mol/l"), "temperature": (1, "K"), INPUTS[0]: (1e-3, "mol/l"), "heating": (MINUTE, "K/min")}
MPC, FILTERED, FLAT, FLAT_FINE = "MPC", "MPC with a filter", "flatness", "flatness at 0.06 s"

# The start error of all states, and the peak changes of exothermicity, dilution and cooling about minute 11
CASES = {
    "nominal": (0.0, (0.0, 0.0, 0.0)),
    "start +10 %": (0.1, (0.0, 0.0, 0.0)),
    "start -10 %": (-0.1, (0.0, 0.0, 0.0)),
    "drift 6 %": (0.0, (-0.06, 0.06, -0.05)),
    "drift 40 %": (0.0, (-0.4, 0.4, -0.4)),
}
FILTERED_CASES = ("start +10 %", "drift 40 %")
DRIFT_VARIANCES = {"exothermicityFactor": 0.2, "dilutionFactor": 0.4, "coolingFactor": 0.2}
Rows = dict[tuple[str, str], dict[str, Any]]


def experiment(report: fc.Report) -> None:
    model = fc.load("ExothermicReactor")
    start, target = fc.steady_state(model).states, fc.steady_state(model, outputs=TARGET, free=INPUTS).states
    transfer = partial(Transfer, at=6 * MINUTE, duration=10 * MINUTE, smoothness=(4, 5))
    plan = {name: transfer(before=start[name], after=target[name]) for name in OUTPUTS}

    # The inputs along a transfer are not those of a steady state, so only their moves have a cost.
    mpc = partial(
        NonlinearMPC, OUTPUTS, INPUTS, model=model, setpoints=plan, preview=True, limits=LIMITS, input_weight=0
    )
    flatness = FlatnessController(model, plan, INPUTS, poles=-2 / MINUTE, limits=LIMITS)
    controllers: dict[str, tuple[fc.Controller, float]] = {
        MPC: (mpc(observes=["reactant"]), DT),
        FLAT: (flatness, DT),
        FLAT_FINE: (flatness, FINE),
    }
    runs, rows = {}, {}
    for case, (error, peaks) in CASES.items():
        first = {f"{name}_start": (1 + error) * value for name, value in start.items()}
        plant = fc.load("ExothermicReactor", parameters={"steadyStart": False, **first})
        filtered = {FILTERED: (mpc(), DT)} if case in FILTERED_CASES else {}
        for name, (controller, dt) in (controllers | filtered).items():
            with warnings.catch_warnings(action="ignore", category=fc.ModelWarning):  # the table has the failed solves
                result = fc.simulate(plant, controller, stop=30 * MINUTE, dt=dt, inputs=drifts(peaks, dt))
            arrives = all(abs(result[state][-1] - target[state]) <= near for state, near in NEAR.items())
            runs[case, name] = result
            rows[case, name] = {"case": case, "controller": name, "arrives": "yes" if arrives else "no"}
            rows[case, name] |= figures(result, plan)

    report.section("All cases", "Errors are against the plan: the integral of their size over minutes, and the peak.")
    report.table("Cases", rows.values())
    for case in ("nominal", "start +10 %", "drift 6 %", "drift 40 %"):
        report.section(case.capitalize())
        shown = {name: (one, round(DT / one.time[1])) for (its_case, name), one in runs.items() if its_case == case}
        for variable, (factor, unit) in UNITS.items():
            lines = {name: (one.time[::k] / MINUTE, factor * one[variable][::k]) for name, (one, k) in shown.items()}
            report.chart(variable, lines, x="time (min)", y=unit)
    report.section("A run of the MPC in full")
    report.add("MPC at a drift of 40 %", runs["drift 40 %", MPC], show=[*OUTPUTS, *INPUTS, "failed_solves"])
    claims(report, rows)


def drifts(peaks: tuple[float, ...], dt: float) -> dict[str, Any]:
    """An input is held for a sample, so each Gaussian is taken at the middle of that."""

    def factor(peak: float, variance: float, t: float) -> float:
        return float(1 + peak * np.exp(-(((t + dt / 2) / MINUTE - 11) ** 2) / variance))

    shapes = zip(DRIFT_VARIANCES.items(), peaks, strict=True)
    return {name: partial(factor, peak, variance) for (name, variance), peak in shapes if peak}


def figures(result: fc.Result, plan: dict[str, Transfer]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, planned in plan.items():
        errors = UNITS[name][0] * np.abs(result[name] - planned(result.time))
        row |= {f"{name} error": np.trapezoid(errors, result.time / MINUTE), f"peak {name} error": errors.max()}
    beyond = [(result[name] < lower) | (result[name] > upper) for name, (lower, upper) in LIMITS.items()]
    row["samples beyond a limit"] = int(np.any(beyond, axis=0).sum())
    if "failed_solves" in result.variables:
        row["failed solves"] = int(result["failed_solves"][-1])
    return row


def claims(report: fc.Report, rows: Rows) -> None:
    for name in (MPC, FILTERED, FLAT, FLAT_FINE):
        tried = [case for case in CASES if (case, name) in rows]
        lost = [case for case in tried if rows[case, name]["arrives"] == "no"]
        figure = f"not at {', '.join(lost)}" if lost else f"{len(tried)} of {len(tried)}"
        report.claim(f"{name[0].upper()}{name[1:]} arrives in all its cases", figure, not lost)

    predictive = [row for (_, name), row in rows.items() if name in (MPC, FILTERED)]
    beyond, failed = (sum(row[key] for row in predictive) for key in ("samples beyond a limit", "failed solves"))
    report.claim("The MPC keeps the input limits", f"{beyond} samples beyond them", beyond == 0)
    report.claim("Every solve succeeds", f"{failed} failed in {len(predictive)} runs", failed == 0)

    for rival in (FLAT, FLAT_FINE):
        for output in OUTPUTS:
            ratios = {case: rows[case, MPC][f"{output} error"] / rows[case, rival][f"{output} error"] for case in CASES}
            figure = "error ratios: " + "; ".join(f"{case}: {ratio:.2f}" for case, ratio in ratios.items())
            report.claim(f"The MPC always tracks the {output} better than {rival}", figure, max(ratios.values()) < 1)
