"""How much can the plant differ from the controller's model?

Two sweeps. The first maps the drifts of the exothermic reactor's parameters under which the flatness controller (LF)
and the passivity controller with the flat outputs' plan (PF) still reach their target, after Sira-Ramirez. The second
runs one LQG, designed for clean tubes, on 500 grape juice evaporators with fouled ones. The range of fouling is
assumed, and that plant is a plausible benchmark, not a validated model.
"""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd
from scipy import stats

import pyfmi_ctl as fc
from pyfmi_ctl.control.flatness import FlatnessController, PassivityFlatnessController
from pyfmi_ctl.control.planning import Transfer

MINUTE, REACTOR_DT = 60.0, 0.3
REACTOR_INPUTS = ("feedConcentration", "heating")
ARRIVED = {"reactant": 1.0, "product": 1.0, "temperature": 0.1}  # how near a run must end, in mol/m3 and K
# In per cent.
DRIFTS = {"less_heat": (0, 40), "more_dilution": (0, 25, 50, 75, 100), "less_cooling": (0, 5, 10, 20, 40, 60, 80)}
EQUAL_DRIFTS = (2, 4, 6, 7, 8, 10, 20, 40, 60, 80)

EVAPORATOR = "ProcessPlants.Variants.GrapeJuiceLumpedByTemperature"
T1, X4, STEAM, FEED = "firstEffectTemperature", "productConcentration", "steamTemperature", "feedFlow"
SHOWN = {X4: ("Brix", 100, 0), T1: ("degC", 1, -273.15), FEED: ("kg/s", 1, 0), STEAM: ("degC", 1, -273.15)}
LIMITS = {FEED: (2.32, 3.48), STEAM: (363.15, 383.15)}
PLANTS, LEAST_CLEANLINESS, FEED_STEP_AT, STOP = 500, 0.7, 90 * MINUTE, 180 * MINUTE


def experiment(report: fc.Report) -> None:
    tables = {"Reactor drifts": drifting_reactor(report), "Fouled plants": fouled_evaporators(report)}
    report.section("All cases")
    for title, table in tables.items():
        report.table(title, table)


def bump(percent: float, variance: float) -> Callable[[float], float]:
    """A Gaussian about minute 11. An input is held for a sample, so it takes the value from the middle of that."""
    return lambda t: 1 + percent / 100 * math.exp(-(((t + REACTOR_DT / 2) / MINUTE - 11) ** 2) / variance)


def drifts(less_heat: float, more_dilution: float, less_cooling: float) -> dict[str, Any]:
    return {
        "exothermicityFactor": bump(-less_heat, 0.2),
        "dilutionFactor": bump(more_dilution, 0.4),
        "coolingFactor": bump(-less_cooling, 0.2),
    }


def drifting_reactor(report: fc.Report) -> Any:
    reactor = fc.load("ExothermicReactor")
    start = fc.steady_state(reactor).states
    target = fc.steady_state(reactor, outputs={"product": 290, "temperature": 337.1}, free=REACTOR_INPUTS).states
    plan = {
        name: Transfer(at=6 * MINUTE, duration=10 * MINUTE, before=start[name], after=target[name], smoothness=(4, 5))
        for name in ("product", "temperature")
    }
    passive = ("reactant", "temperature")
    laws = {
        "LF": FlatnessController(reactor, plan, REACTOR_INPUTS, poles=-2 / MINUTE),
        "PF": PassivityFlatnessController(reactor, plan, REACTOR_INPUTS, passive_outputs=passive, damping=2 / MINUTE),
    }
    metrics = {"survives": lambda run: all(abs(run[name][-1] - target[name]) <= near for name, near in ARRIVED.items())}
    options: dict[str, Any] = {"metrics": metrics, "stop": 30 * MINUTE, "dt": REACTOR_DT}
    grid = fc.sweep(reactor, vary={"controller": laws, **DRIFTS}, inputs=drifts, **options)
    vary = {"controller": laws, "drift": EQUAL_DRIFTS}
    equal = fc.sweep(reactor, vary=vary, inputs=lambda drift: drifts(drift, drift, drift), **options)

    report.section(
        "Where the reactor's controllers survive",
        "Around minute 11 of the transfer the exothermicity and the cooling fall, and the dilution rises. The inputs "
        "have their limits, and are sampled every 0.3 s. A controller survives if it is at the target at minute 30.",
    )
    survivors = grid.groupby(list(DRIFTS)).apply(survivors_of).reset_index(name="survivors")
    for percent, layer in survivors.groupby("less_heat"):
        groups = {name: layer[layer["survivors"] == name] for name in ("LF and PF", "LF", "PF", "neither")}
        points = {name: (one["less_cooling"], one["more_dilution"]) for name, one in groups.items() if len(one)}
        title = f"Survivors with the exothermicity down by {percent} %"
        report.chart(title, points=points, x="fall of the cooling (%)", y="rise of the dilution (%)")
    report.table("Equal drifts", equal.pivot(index="drift", columns="controller", values="survives").reset_index())

    counts = grid.groupby("controller")["survives"].sum()
    figure = f"of {len(survivors)} drifts, LF survives {counts['LF']} and PF {counts['PF']}"
    report.claim("LF survives wherever PF does", figure, "PF" not in set(survivors["survivors"]))
    lost = equal[~equal["survives"].fillna(False)].groupby("controller")["drift"].min().reindex(list(laws))
    figure = "; ".join(f"{law} first fails at {at:g} %" if at > 0 else f"{law} never fails" for law, at in lost.items())
    report.claim("LF stands a larger drift of all three than PF", figure, lost["PF"] < lost.fillna(math.inf)["LF"])
    return survivors


def survivors_of(runs: pd.DataFrame) -> str:
    """A run that fails has no metrics, and has not survived."""
    return " and ".join(runs.loc[runs["survives"].fillna(False), "controller"]) or "neither"


def fouled_evaporators(report: fc.Report) -> Any:
    clean = fc.load(EVAPORATOR)
    nominal = fc.simulate(clean, stop=0)
    lqg = fc.LQG(
        [T1, X4],
        [STEAM, FEED],
        setpoints={name: nominal[name][0] for name in (T1, X4)},
        limits=LIMITS,
        scales={FEED: 0.145, STEAM: 5.0, T1: 1.0, X4: 0.01},
        input_weight=30,
        integral_time=300,
        disturbances={"feedConcentration": 0.002, "feedTemperature": 0.75},
        noise={T1: 0.05, X4: 0.0005},
    ).tuned(clean, 10)
    fouling = {f"effect{k}.cleanliness": stats.uniform(LEAST_CLEANLINESS, 1 - LEAST_CLEANLINESS) for k in range(1, 5)}
    scenario: dict[str, Any] = {"stop": STOP, "dt": 10}
    scenario["inputs"] = {"feedConcentration": fc.Step(at=FEED_STEP_AT, before=0.20, after=0.21)}
    table, trends = fc.sweep(clean, lqg, vary=fouling, draws=PLANTS, seed=1, trends=list(SHOWN), **scenario)

    report.section(
        f"One LQG on {PLANTS} fouled evaporators",
        f"Each effect keeps from {100 * LEAST_CLEANLINESS:g} % to all of its heat transfer, by a Latin hypercube. "
        "Each plant starts at its own steady state, and is brought to the clean plant's set points. "
        "After 90 minutes the feed becomes 5 % more concentrated.",
    )
    for name, (unit, factor, offset) in SHOWN.items():
        by_time = (factor * trends[name] + offset).unstack("case").rename(lambda seconds: seconds / MINUTE)
        least, low, median, high, most = by_time.quantile([0, 0.05, 0.5, 0.95, 1], axis=1).to_numpy()
        bands = {"all plants": (by_time.index, least, most), "5 to 95 %": (by_time.index, low, high)}
        report.chart(name, {"median": (by_time.index, median)}, bands=bands, x="time (min)", y=unit)
    table["mean cleanliness"] = table[list(fouling)].mean(axis=1)
    table["final feed"] = trends[FEED].groupby("case").last()
    table["on target"] = (table[f"{X4}.final_error"].abs() <= 0.001) & (table[f"{T1}.final_error"].abs() <= 0.1)
    held, missed = table[table["on target"]], table[~table["on target"]]
    groups = {"on target": held, "off target": missed}
    points = {name: (group["mean cleanliness"], group["final feed"]) for name, group in groups.items()}
    report.chart("What fouling costs", points=points, x="mean cleanliness", y="final feed flow (kg/s)")
    worst = {name: table[name][table[f"{X4}.iae"].idxmax()] for name in fouling}
    report.add("The worst plant", fc.simulate(fc.load(EVAPORATOR, parameters=worst), lqg, **scenario))

    finished = (table["status"] == "ok").sum()
    report.claim("No fouled plant leaves its model's range", f"{finished} of {PLANTS} finish", finished == PLANTS)
    figure = f"{len(held)} of {PLANTS}; the worst is {100 * table[f'{X4}.final_error'].abs().max():.2g} Brix off"
    report.claim("Every plant ends within 0.1 Brix and 0.1 K of the set points", figure, missed.empty)
    limited = (missed["final feed"] <= LIMITS[FEED][0]).sum()
    figure = f"{limited} of {len(missed)} end at the least feed flow"
    report.claim("A plant misses only where the feed cannot be cut further", figure, limited == len(missed))
    errors = {f"{X4}.final_error": "concentration error", f"{T1}.final_error": "temperature error (K)"}
    shown = [*fouling, *errors, "final feed", "status"]
    return table[shown].rename(columns=errors).reset_index()
