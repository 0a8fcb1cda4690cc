"""The two-state evaporator, fitted to a log of the pilot plant.

The data are simulated, not measured: DoubleEffectPilot, with five states and two level loops, stands in for the
plant, and seeded noise is added to its outputs. The product's concentration and flow are logged every minute, and
the first effect's concentration comes from the lab every 20 minutes. The four parameters of DoubleEffectReduced
start at the values of its paper, which are for a larger plant. The fit is then judged on a second log, with other
moves and other noise. The reduced model has no heat balance and no levels, so some of its error is not noise: its
product flow follows a move at once, where the pilot plant's lags behind its level loops.
"""

import numpy as np
import pandas as pd

import pyfmi_ctl as fc

PARAMETERS = {"firstHoldup": (1, 200), "secondHoldup": (1, 200), "firstEconomy": (0, 2), "secondEconomy": (0, 2)}
# For each measurement, the standard deviation of its noise in SI, and the rows from one value to the next.
SENSORS = {"productConcentration": (5e-4, 1), "productFlow": (2e-4, 1), "firstEffectConcentration": (2e-4, 20)}
# For each input, the largest move as a share of its nominal value, and the seconds between moves.
MOVES = {"steamFlow": (0.04, 2400), "feedFlow": (0.03, 3300), "feedConcentration": (0.08, 4500)}
STOP, DT = 6 * 3600.0, 60.0


def simulated_log(pilot: fc.Plant, seed: int) -> pd.DataFrame:
    random = np.random.RandomState(seed)
    inputs = {}
    for name, (share, period) in MOVES.items():
        nominal = pilot.inputs[name].start
        pulses = [
            fc.Pulse(at=at, duration=period, during=random.uniform(-share, share))
            for at in range(period, int(STOP) + 1, period)
        ]
        inputs[name] = nominal * (1 + sum(pulses))
    log = fc.simulate(pilot, stop=STOP, dt=DT, inputs=inputs).to_pandas()[[*MOVES, *SENSORS]]
    for name, (noise, rows) in SENSORS.items():
        log[name] = (log[name] + random.normal(0, noise, len(log))).iloc[::rows]
    return log


def experiment(report: fc.Report) -> None:
    pilot, reduced = fc.load("DoubleEffectPilot"), fc.load("DoubleEffectReduced")
    first, second = simulated_log(pilot, seed=1), simulated_log(pilot, seed=2)

    fit = fc.fit(reduced, {"simulated log 1": first}, PARAMETERS, hold=True)
    check = fit.validate({"simulated log 2": second})
    fit.add_to(report, "Fit to the first log")
    check.add_to(report, "Judged on the second log")

    for name in SENSORS:
        explained = 1 - (check.rms[name] / second[name].std(ddof=0)) ** 2
        report.claim(
            f"The model explains over 80 % of the variance of {name} in log 2", f"{explained:.1%}", explained > 0.8
        )
    for name, own in (("firstHoldup", "effect1.holdup"), ("secondHoldup", "effect2.holdup")):
        true, (lower, upper) = pilot.parameters[own].start, fit.intervals()[name]
        figure = f"{lower:.1f} to {upper:.1f} kg"
        report.claim(f"The 95 % interval of {name} holds the pilot plant's {true:.1f} kg", figure, lower < true < upper)
