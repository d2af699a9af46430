"""Kernels are cached on disk, and a stale copy is never used."""

import os
import subprocess
import sys

import numpy as np
import pytest

from admission_envs.compiler.jit import compiled

PROGRAM = """
import sys, numba
from admission_envs.compiler import jit
import outer
print(jit.compiled(outer.outer, 1.0)(1.0), "numba.np.linalg" in sys.modules)
"""
OUTER = "import inner\nfrom inner import middle\ndef outer(x):\n    return middle(x) + inner.OFFSET\n"
INNER = """
from admission_envs.core.kernels import kernel
from constants import OFFSET
@kernel
def middle(x):
    return {} * x
"""


def run(folder, program=PROGRAM, **environment):
    done = subprocess.run(
        [sys.executable, "-B", "-c", program], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def write(folder, factor, offset):
    for name, text in {"outer": OUTER, "inner": INNER.format(factor), "constants": f"OFFSET = {offset}"}.items():
        if not (folder / f"{name}.py").exists() or name != "outer":
            (folder / f"{name}.py").write_text(text)


def test_an_edit_to_a_callee_or_a_constant_in_another_file_is_noticed(tmp_path):
    write(tmp_path, 2, 10)
    assert run(tmp_path) == ["12.0", "True"]
    assert run(tmp_path) == ["12.0", "False"]  # From the cache, without loading the compiler.
    write(tmp_path, 3, 10)
    assert run(tmp_path)[0] == "13.0"
    write(tmp_path, 3, 20)
    assert run(tmp_path)[0] == "23.0"


def test_it_works_where_no_cache_can_be_written(tmp_path):
    write(tmp_path, 2, 10)
    (tmp_path / "__pycache__").write_text("a file, so that not even root can make the folder")
    blocked = str(tmp_path / "__pycache__" / "below")
    assert run(tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked)[0] == "12.0"


def test_tables_that_print_alike_are_told_apart():
    def reader(table):
        def read(index):
            return table[index]

        return compiled(read, 0)

    assert [reader(np.where(np.arange(2000) == 1000, value, 0.0))(1000) for value in (1, 2)] == [1, 2]


def test_a_constant_deep_in_a_package_is_noticed(tmp_path):
    (tmp_path / "package").mkdir()
    (tmp_path / "outer.py").write_text("import package.module\ndef outer(x):\n    return x + package.module.NAME\n")
    for value in (10, 20):
        (tmp_path / "package" / "module.py").write_text(f"NAME = {value}")
        assert run(tmp_path)[0] == f"{value + 1}.0"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_written_anew(tmp_path, suffix):
    write(tmp_path, 2, 10)
    run(tmp_path)
    (damaged,) = (tmp_path / "__pycache__").glob(f"*.{suffix}")
    damaged.write_bytes(b"")
    assert run(tmp_path) == ["12.0", "True"]
    assert run(tmp_path) == ["12.0", "False"]


def test_it_works_where_the_disk_is_full(tmp_path):
    write(tmp_path, 2, 10)
    no_room = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
    assert run(tmp_path, no_room + PROGRAM)[0] == "12.0"
    assert not list(tmp_path.glob("__pycache__/*.nbc"))


def test_a_controller_is_compiled_once():
    program = """
from admission_envs import make_problem
problem = make_problem("ServiceAdmission-v0", policy="aimd")
problem.simulate(0).run(problem.start, 5)
from admission_envs.compiler.jit import _dispatchers
print(sum(sum(each.stats.cache_misses.values()) for each in _dispatchers.values()))
"""
    misses = [subprocess.check_output([sys.executable, "-c", program], text=True) for _ in range(2)]
    assert int(misses[1]) == 0
