"""How time and memory grow with the cells of a plant, and with the steps of a run. Each figure has its own process."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

STEPS = 10_000_000
MEASURE = """import json, resource, time, pyfmi_ctl as fc
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
{before}
memory, began, compiler = peak(), time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
{work}
compiler = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - compiler
print(json.dumps(dict(seconds=time.perf_counter() - began, compiler=compiler, peak=peak(), growth=peak() - memory)))"""
LOAD = "plant = fc.load('GrapeJuiceDistributed', parameters={{'cells': {cells}}})"
RUNS = {
    "closed loop": "fc.simulate(plant, fc.PID('productConcentration', 'steamFlow', gain=0.3, integral_time=400, "
    "relative=True, setpoint=fc.Step(at=600, before=1, after=1.02)), stop=9000, dt=10, "
    "inputs={'feedConcentration': fc.Step(at=4500, before=0.2, after=0.21)})",
    "noise in every sample": "fc.simulate(plant, stop=9000, dt=10, "
    "inputs={'steamFlow': fc.Noise(mean=0.55, std=0.01, hold=10, seed=1)})",
}
LAG = "model Lag input Real u(start=0); output Real y(start=0, fixed=true); equation der(y) = u - y; end Lag;"
LOOP = "fc.simulate(plant, fc.PID('y', 'u', gain=2, setpoint=fc.Noise(std=1, hold=1, seed=1)), dt=1e-3, {})"
# 12,500 connected components, each with a parameter of its own and 8 unknowns, make 100,000 equations.
PIPE = """connector Port Real T; flow Real Q; end Port;
model Cell
  parameter Real G = 2;
  Port a, b;
  Real T(start=300, fixed=true), wall(start=300, fixed=true), heat, loss;
equation
  a.Q = G*(a.T - T); b.T = T; heat = 0.5*(T - wall); loss = 1e-10*(wall^4 - 290^4);
  der(T) = a.Q + b.Q - heat; 5*der(wall) = heat - loss;
end Cell;
model Source input Real T; Port port; equation port.T = T; end Source;
model Pipe
  input Real inlet(start=350);
  output Real outlet = cells[end].T;
  Source source(T=inlet);
  Cell cells[12500](G={2 + sin(k) for k in 1:12500});
equation
  connect(source.port, cells[1].a);
  for k in 2:12500 loop connect(cells[k - 1].b, cells[k].a); end for;
end Pipe;"""
COLUMNS = 4  # time, y, u and the set point


def measure(before: str, work: str, cache: Path) -> dict[str, float]:
    script, environment = MEASURE.format(before=before, work=work), os.environ | {"PYFMI_CTL_CACHE": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=cache.parent, env=environment, check=True, stdout=subprocess.PIPE
    )
    return dict(json.loads(done.stdout))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, figures = Path(name), []
        for cells in (20, 200):
            cache, load = folder / f"cache{cells}", LOAD.format(cells=cells)
            export = measure("", load, cache)
            found = {"cold export (s)": export["seconds"], "its CPU in the C compiler (s)": export["compiler"]}
            found["its peak (MB)"] = export["peak"] / 1e6
            for label, work in RUNS.items():
                runs = [measure(f"{load}; fc.simulate(plant, stop=10)", work, cache) for _ in range(2)]
                found[f"{label} (s)"] = min(run["seconds"] for run in runs)
            figures.append(found | {"a run's peak (MB)": runs[0]["peak"] / 1e6})
        for label, small in figures[0].items():
            large = figures[1][label]
            print(f"{label:32} 20 cells {small:7.2f}, 200 cells {large:7.2f}: {large / small:.1f} x")

        (folder / "Pipe.mo").write_text(PIPE)
        export = measure("", "fc.load('Pipe.mo')", folder / "empty")
        print(
            f"100,000 equations: cold export in {export['seconds']:.1f} s, peak {export['peak'] / 1e6:.0f} MB", end=""
        )
        print(f"; the C compiler takes {export['compiler']:.1f} s of CPU")

        (folder / "Lag.mo").write_text(LAG)
        measure("", ready := f"plant = fc.load('Lag.mo'); {LOOP.format('stop=100')}", cache)
        kept, size = (
            measure(ready.replace("stop=100", "stop=1"), LOOP.format(f"stop={STEPS / 1000}"), cache),
            8 * COLUMNS * STEPS,
        )
        print(
            f"{STEPS:,} steps in {kept['seconds']:.1f} s: the numbers take {size / 1e6:.0f} MB, the run adds "
            f"{kept['growth'] / size:.2f} x that, and the whole process peaks at {kept['peak'] / size:.2f} x"
        )
        for steps in (STEPS // 10, STEPS):
            streamed = measure(
                "plant = fc.load('Lag.mo')", LOOP.format(f"stop={steps / 1000}, output='run.csv'"), cache
            )
            print(f"{steps:,} steps into a file in {streamed['seconds']:.1f} s: peak {streamed['peak'] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
