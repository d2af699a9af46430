"""Saying in one line why a kernel does not compile."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def diagnosis(function: Callable[..., Any], report: str) -> str:
    """One line from numba's hundred, which the error's cause still holds."""
    report = re.sub(r"\x1b\[[\d;]*m", "", report)
    for name in re.findall(r"Untyped global name '(\w+)'", report):
        callee = inspect.getclosurevars(function).nonlocals.get(name)
        if getattr(callee, "__name__", "") == "ignore_memory":
            callee = inspect.getclosurevars(callee).nonlocals[name]  # type: ignore[arg-type]
        if inspect.ismethod(callee):
            return f"wrap {callee.__name__} in staticmethod(), where the model's class names it"
        return f"{getattr(callee, '__name__', name)} needs the @kernel decorator, or is no number or array"
    if re.search("NRT required|NRT is not enabled|Only accept returning of array", report):
        return "it allocates, as np.zeros, a list, array arithmetic and a[:] = b do; loop over arrays instead"
    if re.search(r"iadd.*\(float64, none\)|sub.*\(float64, none\)", report):
        return "step must return the cost"
    causes = re.findall(r"nopython frontend\)\s+(.*)", report) or [report.strip().splitlines()[0]]
    places = [place for place in re.findall(r'File "(.*?)", line (\d+)', report) if Path(place[0]).name != "loops.py"]
    return causes[-1].split(" of type State")[0] + "".join(f" ({file}, line {line})" for file, line in places[:1])
