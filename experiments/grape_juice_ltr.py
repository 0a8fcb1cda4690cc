"""Loop transfer recovery on the grape juice evaporator.

After Aros Oñate and Suarez Segali (2011). The feed flow and the steam temperature hold the first effect's temperature
T1 and the product concentration X4. LQR, LQG and LTR are designed on the lumped model, and run on it and on the
distributed one. The paper gives no plant data and no tuning: both are assumed, so the verdicts are for this benchmark.
"""

from typing import Any

import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.analysis.zeros import transmission_zeros
from pyfmi_ctl.control.lqg import LQG, Compensator, kalman_gain, lqr_gain

T1, X4, STEAM, FEED = "firstEffectTemperature", "productConcentration", "steamTemperature", "feedFlow"
SHOWN = {T1: ("T1", "K", 1), X4: ("X4", "Brix", 100), STEAM: ("steam", "K", 1), FEED: ("feed", "kg/s", 1)}
FIVE_PER_CENT = {FEED: 0.145, STEAM: 5.0, "feedConcentration": 0.01, "feedTemperature": 3.75}  # temperatures in degC
STEPS_AT = {"feedConcentration": 3000, "feedTemperature": 6000}
DISTURBANCES, NOISE = {"feedConcentration": 0.002, "feedTemperature": 0.75}, {T1: 0.05, X4: 0.0005}
BY_EFFECT = [f"{name}[{k}]" for name in ("holdup", "concentration", "temperature") for k in range(1, 5)]
STATES = [{"temperature[1]": T1, "concentration[4]": X4}.get(name, name) for name in BY_EFFECT]
SAMPLE_TIME, STOP = 10.0, 9000.0
CONTROLLERS: dict[str, dict[str, Any]] = {
    "LQR": {"recovery": 0, "feeds_back": STATES},
    "LQG": {"recovery": 0},
    "LTR": {"recovery": 0.1},
    "LTR, 2 more sensors": {"recovery": 0.1, "feeds_back": ["holdup[1]", "concentration[2]"]},
}


def designed(model: fc.Plant, **settings: Any) -> LQG:
    return LQG(
        [T1, X4],
        [STEAM, FEED],
        limits={FEED: (2.32, 3.48), STEAM: (363.15, 383.15)},
        scales={FEED: 0.145, STEAM: 5.0, T1: 1.0, X4: 0.01},
        input_weight=30,
        integral_time=300,
        disturbances=DISTURBANCES,
        noise=NOISE,
        **settings,
    ).tuned(model, SAMPLE_TIME)


def step(plant: fc.Plant, name: str, at: float, sign: int) -> fc.Signal:
    nominal = plant.inputs[name].start
    return fc.Step(at=at, before=nominal, after=nominal + sign * FIVE_PER_CENT[name])


def size(response: Any) -> Any:
    return np.linalg.norm(response, 2, axis=(1, 2))


def open_loop(report: fc.Report, plants: dict[str, fc.Plant]) -> None:
    report.section("Open loop", "Each input steps by 5 % after 2 minutes; for temperatures that is 5 % of the degC.")
    for name in FIVE_PER_CENT:
        runs = {
            f"{kind}, {5 * sign:+} %": fc.simulate(plant, stop=2400, inputs={name: step(plant, name, 120, sign)})
            for kind, plant in plants.items()
            for sign in (1, -1)
        }
        for output in (T1, X4):
            label, unit, factor = SHOWN[output]
            lines = {case: (run.time / 60, factor * (run[output] - run[output][0])) for case, run in runs.items()}
            report.chart(f"{label} after a step in {name}", lines, x="time (min)", y=f"change ({unit})")


def disturbed(plant: fc.Plant, controller: LQG, sign: int) -> fc.Result:
    loop = fc.System(plant.name.removesuffix("ByTemperature"))
    loop.add("plant", plant)
    loop.add("lqg", controller, plant="plant")
    for seed, (name, std) in enumerate(NOISE.items()):
        loop.add(SHOWN[name][0], fc.SensorNoise(std=std, seed=seed))
        loop.connect(f"plant.{name}", f"{SHOWN[name][0]}.u")
        loop.connect(f"{SHOWN[name][0]}.y", f"lqg.{name}")
    # The noise begins after the first sample, so that the plant starts in its nominal steady state.
    inputs = {
        f"plant.{name}": step(plant, name, STEPS_AT[name], sign)
        + fc.Step(at=SAMPLE_TIME) * fc.Noise(std=std, hold=SAMPLE_TIME, seed=seed)
        for seed, (name, std) in enumerate(DISTURBANCES.items(), len(NOISE))
    }
    return fc.simulate(loop, stop=STOP, dt=SAMPLE_TIME, inputs=inputs)


def closed_loop(report: fc.Report, plants: dict[str, fc.Plant]) -> None:
    rows, errors, moves = [], {}, {}
    shown = [f"plant.{T1}", f"plant.{X4}", f"lqg.{STEAM}", f"lqg.{FEED}"]
    for kind, plant in plants.items():
        report.section(
            f"Closed loop on the {kind} plant",
            "The feed concentration steps by 5 % after 50 minutes and the feed temperature after 100, and both are "
            "noisy, as are the sensors of T1 and X4. LTR has q = 0.1, and its two more sensors, of the first holdup "
            "and the second concentration, give partial state feedback. The trends show the steps upwards.",
        )
        steady = fc.steady_state(plant).outputs
        for name, settings in CONTROLLERS.items():
            controller = designed(plants["lumped"], setpoints={y: steady[y] for y in NOISE}, **settings)
            for sign in (1, -1):
                run = disturbed(plant, controller, sign)
                iae = {y: np.abs(run[f"plant.{y}"][:-1] - steady[y]).sum() * SAMPLE_TIME / 60 for y in (T1, X4)}
                moved = {u: np.abs(np.diff(run[f"plant.{u}"])).sum() for u in (STEAM, FEED)}
                errors[kind, name, sign], moves[kind, name, sign] = iae[X4], np.array([*moved.values()])
                rows.append(
                    {"plant": kind, "controller": name, "step (%)": 5 * sign}
                    | {f"IAE {SHOWN[y][0]} ({SHOWN[y][1]} min)": SHOWN[y][2] * iae[y] for y in iae}
                    | {f"{SHOWN[u][0]} moves ({SHOWN[u][1]})": moved[u] for u in moved}
                )
                if sign > 0:  # with no set point change, there is no overshoot to judge
                    report.add(f"{name}, {kind}", run, until=0, show=shown)
    report.section("Errors and effort", "Unlike the summary's, these errors are those of the true outputs.")
    report.table("Closed loops", rows)

    def claim(text: str, figures: dict[Any, Any], other: str, kinds: list[str]) -> None:
        ratios = np.array([figures[k, "LTR", sign] / figures[k, other, sign] for k in kinds for sign in (1, -1)])
        report.claim(text, f"{ratios.min():.2f} to {ratios.max():.2f} times that of {other}", ratios.max() < 1)

    for other in ("LQG", "LQR"):
        claim(f"LTR moves the inputs less than {other}", moves, other, [*plants])
    for kind in plants:
        claim(f"LTR has less error in X4 than LQG on the {kind} plant", errors, "LQG", [kind])


def recovery(report: fc.Report, plants: dict[str, fc.Plant]) -> None:
    zeros = transmission_zeros(fc.linearize(plants["lumped"], inputs=[STEAM, FEED], outputs=[T1, X4]))
    unstable = " and ".join(f"{zero.real:.4g}" for zero in zeros if zero.real > 0)
    report.section("Recovery against q", f"The lumped plant's zeros at {unstable} 1/s leave an error at any q.")
    w = np.geomspace(1e-4, np.pi / SAMPLE_TIME, 300)
    designs = {q: designed(plants["lumped"], recovery=q) for q in (0, 0.1, 1, 10, 1000)}
    loops = {f"q = {q}": design.compensator for q, design in designs.items()}
    errors = {name: (w, size(loop.recovery_error(w))) for name, loop in loops.items()}
    sensitivities = {name: (w, size(loop.sensitivity(w))) for name, loop in loops.items()}
    sensitivities["LQR"] = w, size(loops["q = 0"].target_sensitivity(w))
    errors["limit"] = w, size(loops["q = 0"].limit_error(w))
    for title, lines in (("Sensitivity at the inputs", sensitivities), ("Recovery error", errors)):
        report.chart(title, lines, x="frequency (rad/s)", y="largest singular value", log="x")
    peaks, rows = [errors[name][1].max() for name in loops], []
    for (q, design), peak in zip(designs.items(), peaks, strict=True):
        rows.append({"q": q, "peak error": peak})
        for kind, plant in plants.items():
            radius, sensitivity = design.robustness(plant)
            rows[-1] |= {f"spectral radius, {kind}": radius, f"peak sensitivity, {kind}": sensitivity}
    report.table("Recovery", rows)
    figure = f"peak error from {peaks[0]:.3f} at q = 0 to {peaks[-1]:.3f} at q = 1000"
    report.claim("The loop nears that of LQR as q grows", figure, all(np.diff(peaks) < 0))
    plain, recovered = (row["peak sensitivity, distributed"] for row in rows[:2])
    figure = f"peak sensitivity {recovered:.2f} against {plain:.2f}"
    report.claim("LTR is more robust than LQG on the distributed plant", figure, recovered < plain)


def partial_state_feedback(report: fc.Report) -> None:
    report.section(
        "Partial state feedback",
        "The example (2 - s) / ((s + 1)(s + 3)(s + 5)) has a zero at 2. Measuring its first state too removes the "
        "error that the zero leaves: in the limit with the exact gain, and best at each q with the L2-optimal one.",
    )
    a, b, c = np.array([[0, 1, 0], [0, 0, 1], [-15, -23, -9]]), np.array([[0], [0], [1]]), np.array([[2, -1, 0]])
    system, w, qs = (a, b, c, 0), np.geomspace(1e-2, 1e4, 300), np.geomspace(1, 1e6, 13)
    plain = [Compensator(system, lqr_gain(system, 100 * c.T @ c), kalman_gain(system, 1, recovery=q)) for q in qs]
    loops = {"output alone": plain}
    loops |= {f"{rule} gain": [one.with_states([0], rule) for one in plain] for rule in ("exact", "optimal")}
    loops["printed sign"] = [one.with_states([0], -one.with_states([0]).gamma) for one in plain]
    peaks = {name: (qs, [size(loop.recovery_error(w)).max() for loop in series]) for name, series in loops.items()}
    report.chart("Peak recovery error", peaks, x="q", y="peak error", log="xy")
    at_100 = {name: series[4] for name, series in loops.items()}
    squared = {name: loop.squared_error() for name, loop in at_100.items()}
    rows = [{"feedback": n, "gamma": loop.gamma.sum(), "squared error": squared[n]} for n, loop in at_100.items()]
    report.table("Gains at q = 100", rows)
    exact, alone = peaks["exact gain"][1][-1], peaks["output alone"][1][-1]
    figure = f"peak error {exact:.1e} against {alone:.3f}, at q = 1e6"
    report.claim("One more measured state removes one zero's error (to under 1 %)", figure, exact < 0.01 * alone)
    for name, text in (("printed sign", "as printed"), ("optimal gain", "with its sign corrected")):
        figure = f"squared error {squared[name]:.3f} against {squared['output alone']:.3f}"
        report.claim(f"The L2-optimal gain, {text}, lowers the error", figure, squared[name] < squared["output alone"])


def experiment(report: fc.Report) -> None:
    plants = {
        kind: fc.load(f"ProcessPlants.Variants.GrapeJuice{kind.title()}ByTemperature")
        for kind in ("lumped", "distributed")
    }
    open_loop(report, plants)
    closed_loop(report, plants)
    recovery(report, plants)
    partial_state_feedback(report)
