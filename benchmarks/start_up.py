"""How long a user waits, with an empty and a filled cache. Each is a new process, set against importing FMPy."""

import os
import subprocess
import sys
import tempfile
import time

ROUNDS = 5
LOAD = ["-c", "import pyfmi_ctl as fc; fc.load('GrapeJuiceDistributed')"]
SWAP = ["-m", "pyfmi_ctl", "run", "plant_swap"]
RELOAD = """import time, pyfmi_ctl as fc
fc.load('DoubleEffectReduced')
began = time.perf_counter()
fc.load('GrapeJuiceDistributed')
print(time.perf_counter() - began)"""


def run(arguments: list[str], folder: str) -> tuple[float, bytes]:
    began = time.perf_counter()
    environment = os.environ | {"PYFMI_CTL_CACHE": folder}
    done = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began, done.stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:

        def best(arguments: list[str]) -> float:
            return min(run(arguments, second)[0] for _ in range(ROUNDS))

        reference = best(["-c", "import fmpy"])
        seconds = {
            "python -c 'import fmpy'": reference,
            "cold: load GrapeJuiceDistributed": run(LOAD, first)[0],
            "cold: run plant_swap": run(SWAP, second)[0],
            "warm: --help": best(["-m", "pyfmi_ctl", "--help"]),
            "warm: load GrapeJuiceDistributed": best(LOAD),
            "warm: the call to load alone": min(float(run(["-c", RELOAD], second)[1]) for _ in range(ROUNDS)),
            "warm: run plant_swap": best(SWAP),
        }
    for name, value in seconds.items():
        print(f"{name:35} {value:7.2f} s {value / reference:7.1f} x")


if __name__ == "__main__":
    main()
