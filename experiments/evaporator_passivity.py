"""Passivity-based control of a double-effect evaporator along a planned transfer.

After Sira-Ramirez and Silva-Navarro (1999). The steam takes the product from 9.3954 % to 18 % in 250 minutes. The paper
gives no gains, so the damping is 0.1 per minute. The same controller class then runs on the five-state pilot plant.
"""

from functools import partial
from typing import Any

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.control.passivity import PassivityController, decompose
from pyfmi_ctl.control.planning import PlanCheck, Transfer

MINUTE = 60.0
FIRST, PRODUCT, STEAM = "firstEffectConcentration", "productConcentration", "steamFlow"
BEFORE, AFTER = 0.093954, 0.18
TRENDS = (PRODUCT, FIRST, STEAM, "productFlow")
transfer = partial(Transfer, smoothness=(4, 2))
passivity = partial(PassivityController, manipulates=[STEAM], discretisation="euler")


def experiment(report: fc.Report) -> None:
    plant = fc.load("DoubleEffectReduced")
    controllers = {}
    for minutes in (150, 250, 340):
        plan = {PRODUCT: transfer(at=300 * MINUTE, duration=minutes * MINUTE, before=BEFORE, after=AFTER)}
        controllers[minutes] = passivity(plant, plan, damping=0.1 / MINUTE)

    report.section("The plans, checked before they run", "Against the steam limit, negative flow and singularities.")
    checks = {minutes: one.check_plan(limits={"productFlow": (0, None)}) for minutes, one in controllers.items()}
    report.table("Plans", [{"duration (min)": minutes} | findings(check) for minutes, check in checks.items()])

    report.section("The transfer", "The paper's plan boils off more than the feed brings. The slower one does not.")
    paper, slower = (fc.simulate(plant, controllers[minutes], stop=1500 * MINUTE, dt=6) for minutes in (250, 340))
    report.add("Transfer in 250 min", paper, show=TRENDS)
    report.add("Transfer in 340 min", slower, show=TRENDS)
    claims(report, plant, paper, slower)
    state_plane(report, plant, paper, slower)
    pilot_plant(report)


def findings(check: PlanCheck) -> dict[str, object]:
    spans = [f"{one.name} from {one.start / MINUTE:.1f} to {one.stop / MINUTE:.1f} min" for one in check.violations]
    return {
        "peak steam (kg/min)": check.result[STEAM].max() * MINUTE,
        "least product flow (kg/min)": check.result["productFlow"].min() * MINUTE,
        "singular": "no" if check.singular_at is None else "yes",
        "beyond its limit": "; ".join(spans) or "nothing",
    }


def largest_error(run: fc.Result) -> float:
    return float(np.abs(run[PRODUCT] - run[f"{PRODUCT}.setpoint"]).max())


def claims(report: fc.Report, plant: fc.Plant, paper: fc.Result, slower: fc.Result) -> None:
    first, product, steam = paper[FIRST], paper[PRODUCT], paper[STEAM] * MINUTE
    error = largest_error(paper) / (AFTER - BEFORE)
    report.claim("The product follows the plan (to 0.1 % of the change)", f"largest error {error:.4%}", error < 1e-3)
    figure = f"{steam.min():.4f} to {steam.max():.4f} kg/min"
    report.claim("The steam stays between 0 and 3.4 kg/min", figure, steam.min() > 0 and steam.max() < 3.4)
    margin = np.min([first - paper["feedConcentration"], product - first, 1 - product])
    report.claim("The states stay inside the operating region", f"least margin {margin:.4f} kg/kg", margin > 0)
    gap = product - singular_slope(plant) * first
    figure = f"gap {gap[0]:.4f} at the start, {gap.min():.4f} at the least, {gap[-1]:.4f} at the end"
    report.claim("The states move away from the singular line", figure, gap[-1] > gap[0] and gap.min() > 0.99 * gap[0])
    least = decompose(plant, STEAM, {FIRST: first, PRODUCT: product}).transversality.min()
    report.claim("The transversality condition holds throughout", f"least value {least:.3g} per kg", least > 0)
    for text, run in (("The transfer is physically meaningful", paper), ("In 340 min it is (our plan)", slower)):
        least = run["productFlow"].min() * MINUTE
        report.claim(text, f"least product flow {least:.3f} kg/min", least >= 0)


def singular_slope(plant: fc.Plant) -> float:
    """The steam's effect on the product is linear in the states, so two points give the line where it vanishes."""
    parts = decompose(plant, STEAM, {FIRST: [1, 0], PRODUCT: [0, 1]})
    by_first, by_product = parts.input_field[:, parts.states.index(PRODUCT)]
    return float(-by_first / by_product)


def state_plane(report: fc.Report, plant: fc.Plant, paper: fc.Result, slower: fc.Result) -> None:
    feed, top, slope = plant.inputs["feedConcentration"].start, 0.2, singular_slope(plant)
    product = np.linspace(1.001 * feed, top, 40)
    first = np.array([fc.steady_state(plant, outputs={PRODUCT: x}, free=[STEAM]).states[FIRST] for x in product])
    lines: dict[str, Any] = {
        "edge of the operating region": ([feed, feed, top], [top, feed, top]),
        "singular line": ([0, top], [0, slope * top]),
        "equilibria": (first, product),
        "250 min": (paper[FIRST][::20], paper[PRODUCT][::20]),
        "340 min": (slower[FIRST][::20], slower[PRODUCT][::20]),
    }
    ends = {"start and end": (paper[FIRST][[0, -1]], paper[PRODUCT][[0, -1]])}
    report.section("The state plane", "The operating region is the wedge that opens upwards, as far as a product of 1.")
    report.chart("States", lines, points=ends, x="first effect (kg/kg)", y="product (kg/kg)")
    gap = (product - slope * first).min()
    report.claim("The singular line meets the physical equilibria", f"least gap {gap:.4f} kg/kg", gap <= 0)


def pilot_plant(report: fc.Report) -> None:
    plant = fc.load("DoubleEffectPilot")
    rest = fc.steady_state(plant)
    feed = rest.inputs["feedFlow"]
    between = feed * rest.inputs["feedConcentration"] / rest.outputs[FIRST]
    # The design model gets the pilot plant's inputs, holdups and steady evaporation.
    parameters = {name: rest.inputs[name] for name in (STEAM, "feedFlow", "feedConcentration")} | {
        "firstHoldup": rest.states["effect1.M"],
        "secondHoldup": rest.states["effect2.M"],
        "firstEconomy": (feed - between) / rest.inputs[STEAM],
        "secondEconomy": (between - rest.outputs["productFlow"]) / (feed - between),
    }
    model, rows = fc.load("DoubleEffectReduced", parameters=parameters), []
    report.section(
        "The same controller class on the pilot plant",
        "Designed on the two-state model, for a transfer in 60 minutes. The models differ, which leaves an offset. "
        "Integral action, which is not in the paper, removes it.",
    )
    for target, damping, integral in ((0.12, 0.1, 0), (0.12, 0.5, 0), (0.12, 0.1, 0.005), (0.08, 0.1, 0.005)):
        plan = {PRODUCT: transfer(at=10 * MINUTE, duration=60 * MINUTE, before=rest.outputs[PRODUCT], after=target)}
        controller = passivity(model, plan, damping=damping / MINUTE, integral_gain=integral / MINUTE**2)
        run = fc.simulate(plant, controller, stop=400 * MINUTE, dt=6)
        if (target, damping) == (0.12, 0.1):
            report.add(f"Pilot plant {'with' if integral else 'without'} integral action", run, show=TRENDS)
        rows.append(
            {"target": target, "damping (1/min)": damping, "integral gain (1/min2)": integral}
            | {"final error": target - run[PRODUCT][-1], "largest error": largest_error(run)}
            | {"least steam (kg/min)": run[STEAM].min() * MINUTE, "most steam (kg/min)": run[STEAM].max() * MINUTE}
        )
    report.table("Pilot plant", rows)
