"""Model predictive control of the grape juice evaporator, under a temperature limit.

The steam flow and the feed flow take the product to 72 Brix and hold it there, while the first effect must stay under
92 degC. Every controller is designed on the lumped model with its default tuning, and runs on the distributed one.
The plant is a plausible benchmark and not a validated model, and the limits are assumed.
"""

from typing import Any

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.control.lqg import LQG
from pyfmi_ctl.control.mpc import MPC

PRODUCT, T1, STEAM, FEED = "productConcentration", "firstEffectTemperature", "steamFlow", "feedFlow"
CELSIUS = 273.15
HOTTEST, BACK_OFF = CELSIUS + 92.0, 0.3  # no feedback can undo a disturbance before it has shown
LIMITS = {STEAM: (0.44, 0.66), FEED: (2.32, 3.48)}  # 20 % around nominal
RATES = {STEAM: 0.055 / 60, FEED: 0.29 / 60}  # 10 % of nominal a minute
NEW_PRODUCT, CHANGE_AT = 0.72, 600.0
FEED_STEPS = {"feedConcentration": (5400.0, 0.01), "feedTemperature": (10200.0, 3.75)}  # 5 %; of degC for temperature
SAMPLE_TIME, STOP = 10.0, 15000.0


def controllers(model: fc.Plant, first_product: float) -> dict[str, MPC | LQG]:
    product = {PRODUCT: fc.Step(at=CHANGE_AT, before=first_product, after=NEW_PRODUCT)}
    shared: dict[str, Any] = {"manipulates": [STEAM, FEED], "limits": LIMITS, "model": model}
    limited: dict[str, Any] = shared | {"rate_limits": RATES, "output_limits": {T1: (None, HOTTEST - BACK_OFF)}}
    return {
        "MPC": MPC([PRODUCT], setpoints=product, **limited),
        "LQG": LQG([PRODUCT], setpoints=product, observes=[T1], **shared),
        "MPC, feed measured": MPC([PRODUCT], setpoints=product, measured_disturbances=[*FEED_STEPS], **limited),
        "LQG, T1 held": LQG([PRODUCT, T1], setpoints={**product, T1: HOTTEST - BACK_OFF}, **shared),
    }


def disturbed(plant: fc.Plant, controller: fc.Controller, sign: int) -> fc.Result:
    feed = {name: plant.inputs[name].start + fc.Step(at=at, after=sign * by) for name, (at, by) in FEED_STEPS.items()}
    return fc.simulate(plant, controller, stop=STOP, dt=SAMPLE_TIME, inputs=feed)


def figures(run: fc.Result) -> dict[str, float]:
    score = fc.score(run)
    return {
        "peak T1 (degC)": run[T1].max() - CELSIUS,
        "over the limit (min)": np.count_nonzero(run[T1] > HOTTEST) * SAMPLE_TIME / 60,
        "IAE (Brix min)": 100 * score.iae / 60,
        "final error (Brix)": 100 * score.final_error,
        "mean feed (kg/s)": run[FEED].mean(),
        "top rate / rate limit": max(np.abs(np.diff(run[u])).max() / SAMPLE_TIME / RATES[u] for u in RATES),
    }


def experiment(report: fc.Report) -> None:
    lumped, distributed = fc.load("GrapeJuiceLumped"), fc.load("GrapeJuiceDistributed")
    compared = controllers(lumped, fc.steady_state(distributed).outputs[PRODUCT])
    runs = {(name, sign): disturbed(distributed, one, sign) for name, one in compared.items() for sign in (1, -1)}
    rows = {case: figures(run) for case, run in runs.items()}

    report.section(
        "The same scenario for all",
        "The product changes after 10 minutes. The feed's concentration steps by 5 % after 90 minutes, and its "
        "temperature after 170. MPC and LQG measure the product and the first effect's temperature T1, and the MPC "
        "keeps 0.3 K from the limit. One variant of the MPC measures the feed too, and one of the LQG has a set point "
        "for T1 at 0.3 K under the limit. An LQG knows no rate limits.",
    )
    for sign, steps in ((1, "up"), (-1, "down")):
        minutes = runs["MPC", sign].time / 60
        lines = {name: (minutes, runs[name, sign][T1] - CELSIUS) for name in compared}
        lines["limit"] = minutes, np.full(len(minutes), HOTTEST - CELSIUS)
        report.chart(f"First effect, feed steps {steps}", lines, x="time (min)", y="T1 (degC)")
        lines = {name: (minutes, 100 * runs[name, sign][PRODUCT]) for name in compared}
        report.chart(f"Product, feed steps {steps}", lines, x="time (min)", y="concentration (Brix)")
    report.table("Comparison", [{"controller": n, "steps (%)": 5 * sign} | row for (n, sign), row in rows.items()])
    report.section("The runs with the steps up")
    for name in compared:
        report.add(name, runs[name, 1], until=FEED_STEPS["feedConcentration"][0])

    def worst(name: str, figure: str) -> float:
        return max(abs(rows[name, sign][figure]) for sign in (1, -1))

    for name in compared:
        peak, over = worst(name, "peak T1 (degC)"), worst(name, "over the limit (min)")
        verb, holds = ("crosses", over > 0) if name == "LQG" else ("stays under", over == 0)
        report.claim(f"{name}: T1 {verb} 92 degC", f"peak {peak:.2f} degC, {over:.1f} min over", holds)
    error, rate = worst("MPC", "final error (Brix)"), worst("MPC", "top rate / rate limit")
    report.claim("The MPC is within 0.01 Brix 80 minutes after the last step", f"{error:.3f} Brix", error < 0.01)
    report.claim("The MPC keeps its rate limits", f"at most {rate:.3f} of them", rate <= 1 + 1e-9)
    for name, other in (("MPC", "LQG"), ("MPC", "LQG, T1 held"), ("MPC, feed measured", "MPC")):
        ratios = sorted(rows[name, sign]["IAE (Brix min)"] / rows[other, sign]["IAE (Brix min)"] for sign in (1, -1))
        figure = f"{ratios[0]:.2f} to {ratios[1]:.2f} times the IAE"
        report.claim(f"{name}: less error in the product than {other}", figure, ratios[1] < 1)
    failed = sum(run["failed_solves"][-1] for run in runs.values() if "failed_solves" in run.records)
    report.claim("Every solve succeeds", f"{failed:.0f} failed", failed == 0)
