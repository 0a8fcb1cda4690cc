"""The Riemannian regulator on the pilot evaporator.

After Y. Izawa and K. Hakomori, Nonlinear Control of a Double-Effect Evaporator by Riemannian Geometric Approach.
Steam and both bottoms flows bring five states back from eight starts, with a sample every 6 s and no flow below zero.
Q and R are the identity in the paper's units: lb, mass fractions, Btu/lb and minutes. The cost J is half the integral
of |x|² + |u|² over 100 minutes, and a run has settled once |x| stays within 2 % of its first value. The paper's text
names neither its starts nor its conventional control, so both are assumed.
"""

import re
from typing import Any

import numpy as np
from scipy.integrate import simpson

import pyfmi_ctl as fc
from pyfmi_ctl.control.riemannian import RiemannianRegulator

PLANT = "ProcessPlants.Variants.DoubleEffectPilotFree"
LB, SAMPLE_TIME, STOP = 0.45359237, 6.0, 6000.0
# The paper's unit of each variable, in SI.
STATES = {"effect1.M": LB, "effect1.X": 1.0, "effect1.h": 2326.0, "effect2.M": LB, "effect2.X": 1.0}
INPUTS = dict.fromkeys(("steamFlow", "firstBottomsFlow", "secondBottomsFlow"), LB / 60)
START_PARAMETERS = ("effect1.holdup", "effect1.X_start", "effect1.h_start", "effect2.holdup", "effect2.X_start")
STARTS = {
    "Holdups +1, -1 lb": (1, 0, 0, -1, 0),
    "Holdups +10, -10 lb": (10, 0, 0, -10, 0),
    "First holdup -15 lb": (-15, 0, 0, 0, 0),
    "Concentrations +0.002, +0.005": (0, 0.002, 0, 0, 0.005),
    "Concentrations +0.02, +0.05": (0, 0.02, 0, 0, 0.05),
    "Enthalpy +1 Btu/lb": (0, 0, 1, 0, 0),
    "Enthalpy -20 Btu/lb": (0, 0, -20, 0, 0),
    "All five states": (-5, 0.01, -10, 5, 0.02),
}
SHOWN = "All five states"
SETTLING, COST, PRODUCT_IAE = "Settling time (min)", "Cost J", "IAE of the product concentration (% min)"


def regulator(**options: Any) -> RiemannianRegulator:
    q, r = ({name: unit**-2 for name, unit in units.items()} for units in (STATES, INPUTS))
    return RiemannianRegulator(fc.load(PLANT), list(INPUTS), state_weights=q, input_weights=r, **options)


def single_loops(target: fc.OperatingPoint) -> list[fc.Controller]:
    level, product = -0.5 / 60, fc.PID("effect2.X", "steamFlow", setpoint=target.states["effect2.X"])
    return [
        fc.PID("effect1.M", "firstBottomsFlow", setpoint=target.states["effect1.M"], gain=level),
        fc.PID("effect2.M", "secondBottomsFlow", setpoint=target.states["effect2.M"], gain=level),
        product.tuned(fc.load("DoubleEffectPilot"), SAMPLE_TIME),  # the plant with these level loops closed
    ]


def displaced(target: fc.OperatingPoint, offsets: tuple[float, ...]) -> fc.Plant:
    states = (target.states[name] + offset * STATES[name] for name, offset in zip(STATES, offsets, strict=True))
    return fc.load(PLANT, parameters={"steadyStart": False, **dict(zip(START_PARAMETERS, states, strict=True))})


def response(plant: fc.Plant, controllers: list[fc.Controller], target: fc.OperatingPoint) -> dict[str, Any]:
    """Figures and curves in the paper's units. The integrals take four rows a sample."""
    system, dt, steady = fc.System(), SAMPLE_TIME / 4, {**target.states, **target.inputs}
    system.add("plant", plant)
    for number, controller in enumerate(controllers):
        system.add(f"controller{number}", controller, plant="plant", sample_time=SAMPLE_TIME)
    run = fc.simulate(system, stop=STOP, dt=dt, record=[f"plant.{name}" for name in STATES], tolerance=1e-9)
    off = {name: (run[f"plant.{name}"] - steady[name]) / unit for name, unit in (STATES | INPUTS).items()}
    x2, u2 = (np.sum([off[name] ** 2 for name in names], axis=0) for names in (STATES, INPUTS))
    minutes, size = run.time[::4] / 60, np.sqrt(x2 / x2[0])[::4]
    return {
        SETTLING: np.append(minutes, np.inf)[np.flatnonzero(size > 0.02)[-1] + 1],
        COST: (simpson(x2, dx=dt) + dt * u2[:-1].sum()) / 60 / 2,
        PRODUCT_IAE: 100 * simpson(np.abs(off["effect2.X"]), dx=dt) / 60,
        "|x| / |x(0)|": (minutes, size),
        "product error (%)": (minutes, 100 * off["effect2.X"][::4]),
    }


def comparison(report: fc.Report, plants: dict[str, fc.Plant], target: fc.OperatingPoint) -> None:
    report.section(
        "Against the LQR and against single loops",
        "The regulator makes a new contact every minute, and whenever det(I + K T12) leaves the range 0.5 to 2. "
        "The single loops are a proportional level loop on each bottoms flow, and a self-tuned PI loop from the "
        "product concentration to the steam. The concentrations count for little in J and |x|, so the product's "
        "error is given too. In the charts, the LQR's curve can cover the regulator's.",
    )
    riemannian = regulator(contact_interval=60)
    contenders: dict[str, list[fc.Controller]] = {
        "Riemannian": [riemannian],
        "LQR": [regulator(contact="always")],
        "single loops": single_loops(target),
    }
    runs = {name: {start: response(plants[start], contenders[name], target) for start in plants} for name in contenders}
    for key in (SETTLING, COST, PRODUCT_IAE):
        cells = {name: ["over 100" if np.isinf(run[key]) else run[key] for run in runs[name].values()] for name in runs}
        report.table(
            key, [{"start": start} | {name: cells[name][k] for name in runs} for k, start in enumerate(plants)]
        )
    for start, y, log in ((SHOWN, "|x| / |x(0)|", "y"), ("Concentrations +0.02, +0.05", "product error (%)", "")):
        report.chart(start, {name: runs[name][start][y] for name in runs}, x="time (min)", y=y, log=log)
    trends = fc.simulate(plants[SHOWN], riemannian, stop=1200, dt=SAMPLE_TIME)
    report.add(f"{SHOWN}, Riemannian", trends, show=[*STATES, *INPUTS, "transformation.determinant"])

    settling, cost = (
        {name: np.array([run[key] for run in runs[name].values()]) for name in runs} for key in (SETTLING, COST)
    )
    for rival, words in (("single loops", "conventional single loops"), ("LQR", "the LQR")):
        sooner, later = (
            np.sum(settling["Riemannian"] < settling[rival]),
            np.sum(settling["Riemannian"] > settling[rival]),
        )
        report.claim(
            f"With repeated contact, |x| settles sooner than under {words} from most starts",
            f"sooner from {sooner} of {len(plants)}, later from {later}",
            bool(sooner > len(plants) / 2),
        )
    excess = 100 * (cost["Riemannian"] / cost["LQR"] - 1)
    report.claim(
        "With repeated contact, the law is optimal, so J is never above the LQR's by more than 0.01 %",
        f"J differs by {excess.min():+.3f} % to {excess.max():+.3f} %",
        excess.max() <= 0.01,
    )


def one_contact(report: fc.Report, plants: dict[str, fc.Plant]) -> None:
    report.section(
        "One contact, as in the paper",
        "The paper does not say where it takes the linear system, so both choices are run. A run ends when "
        "det(I + K T12) falls to 0.001, or an entry of the transformation passes 1e8.",
    )
    rows, growth = [], {}
    for place in ("target", "contact"):
        once = regulator(contact="once", linearize_at=place)
        for start, plant in plants.items():
            try:
                run, outcome = fc.simulate(plant, once, stop=STOP, dt=SAMPLE_TIME, tolerance=1e-9), "completed"
            except fc.SimulationError as failure:
                if not (cause := re.search(r"broken down: (.*?)\. ", str(failure))) or failure.result is None:
                    raise
                run, outcome = failure.result, cause[1]
            rows.append({"start": start, "linearised at": place, "lasted (min)": run.time[-1] / 60, "outcome": outcome})
            if start == SHOWN:
                growth[f"linearised at the {place}"] = run.time / 60, run["transformation.size"]
    report.table("One contact", rows)
    report.chart(f"{SHOWN}: the transformation", growth, x="time (min)", y="largest entry", log="y")
    completed = sum(row["outcome"] == "completed" for row in rows)
    report.claim(
        "One contact, at the initial state, is enough",
        f"{completed} of {len(rows)} runs complete",
        completed == len(rows),
    )


def experiment(report: fc.Report) -> None:
    target = fc.steady_state(fc.load(PLANT))
    plants = {start: displaced(target, offsets) for start, offsets in STARTS.items()}
    comparison(report, plants, target)
    one_contact(report, plants)
