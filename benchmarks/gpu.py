"""One visit to a GPU: `torchsmooth check`, benchmarks beside the CPU, and the tests on the device.

It needs no network and no installation, only torch, NumPy, SciPy, opt_einsum, tqdm and pytest.
Each step is a process with a time limit, so a failure or a hang costs only that step.
"""

import argparse
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple, TextIO

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 480  # for the whole visit; the tests come last, and get all that is left
BENCHMARKS = {"borda": 40, "search": 45, "denoise": 90, "simulation": 40}
CHECK_SECONDS = 100
# On the CPU `make test` runs all the tests, so one file shows that this step works.
REHEARSED_TESTS = "tests/test_sinkhorn.py"


class Step(NamedTuple):
    name: str
    arguments: list[str]  # of Python
    seconds: float


def steps(device: str) -> list[Step]:
    kind = device.partition(":")[0]
    tests = ["-m", "pytest", "-k", kind, "-v", "--tb=short", "-p", "no:cacheprovider"]
    benchmark = ["benchmarks/devices.py", "--device", device, "--part"]
    return [
        Step("check", ["-m", "torchsmooth", "check", "--device", device], CHECK_SECONDS),
        *(Step(name, [*benchmark, name], seconds) for name, seconds in BENCHMARKS.items()),
        Step("tests", [*tests, REHEARSED_TESTS if kind == "cpu" else "tests"], SECONDS),
    ]


def say(text: str, report: TextIO) -> None:
    for stream in (sys.stdout, report):
        print(text, end="", file=stream, flush=True)


def run(step: Step, seconds: float, report: TextIO) -> str:
    """Copy a step's output to the report as it comes, and return how the step ended."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"}
    settings.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Deterministic mode needs it.
    process = subprocess.Popen(
        [sys.executable, *step.arguments],
        cwd=ROOT,
        env=settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,  # Its own children then end with it.
    )
    is_late = threading.Event()

    def stop() -> None:
        is_late.set()
        os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(seconds, stop)
    timer.start()
    try:
        for line in process.stdout:
            say(line, report)
        process.wait()
    finally:
        timer.cancel()
        if process.poll() is None:
            stop()
    if is_late.is_set():
        return f"FAILED: stopped after {seconds:.0f} s"
    return f"FAILED: exit status {process.returncode}" if process.returncode else "ok"


def visit(planned: list[Step], path: Path) -> bool:
    """Run every step, whatever became of the others. Return whether all passed."""
    end = time.monotonic() + SECONDS
    outcomes = {}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8") as report:
        for step in planned:
            say(f"\n# {step.name}\n\n", report)
            start = time.monotonic()
            outcomes[step.name] = run(step, max(1, min(step.seconds, end - start)), report)
            say(f"\n{step.name}: {outcomes[step.name]}, {time.monotonic() - start:.0f} s\n", report)
        say("\n# Summary\n\n", report)
        for name, outcome in outcomes.items():
            say(f"- {name}: {outcome}\n", report)
    print(f"\nThe report is {path}")
    return set(outcomes.values()) == {"ok"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="with cpu, the sizes are small")
    parser.add_argument("--out", type=Path, default=ROOT / "results", help="the report's folder")
    parser.add_argument("--skip", nargs="*", default=[], help="the names of steps to leave out")
    options = parser.parse_args()
    planned = [step for step in steps(options.device) if step.name not in options.skip]
    sys.exit(0 if visit(planned, options.out / "gpu-report.txt") else 1)
