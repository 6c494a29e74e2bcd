"""`infida doctor`: check this machine's devices."""

import json
from dataclasses import asdict

import typer

from infida_base.flags import AsJson


def doctor(as_json: AsJson = False) -> None:
    """Run a model on each device, compare it with the CPU, and say how to fix what is wrong."""
    from infida_models.diagnosis import diagnose

    report = diagnose()
    if as_json:
        print(json.dumps(asdict(report) | {"healthy": report.healthy}))
    else:
        runtimes = [f"{n} {v}" for n, v in report.packages.items() if n.startswith("onnxruntime")]
        print(f"Python {report.system['python']}, {', '.join(runtimes) or 'no ONNX Runtime'}\n")
        for each in report.devices:
            print(f"{each.device:<10} {each.state:<7} {each.detail}")
            for run in each.runs:
                off = ""
                if each.device != "cpu":
                    off = f", {run.difference:.2%} off the CPU's results"
                print(f"{'':<18} {run.model}: {run.ms:g} ms{off}")
        for problem in report.problems:
            print(f"\nproblem: {problem}")
        working = [each.device for each in report.devices if each.state == "works"]
        print(f"\nA node's device can be: {', '.join(working) or 'none'}")
    if not report.healthy:
        raise typer.Exit(1)
