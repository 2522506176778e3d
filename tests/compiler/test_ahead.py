"""Compiling in other processes."""

import os
import subprocess
import sys

PROGRAM = """
import sys
import numba.core.event
from epi_cli.compiler.ahead import compiling_ahead
from epi_cli.compiler.native import COMPILED_ELSEWHERE, compile_now
from epi_cli.density.density import _evaluate
from epi_cli.model.families.lognormal import log_density

with compiling_ahead([_evaluate, log_density], int(sys.argv[1])):
    for future in COMPILED_ELSEWHERE.values():
        future.result()
    with numba.core.event.install_recorder("numba:run_pass") as passes:
        compile_now(_evaluate)
        compile_now(log_density)
print(len(passes.buffer) > 0)
"""


def compiles_here(cache, jobs):
    environment = os.environ | {"EPI_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", PROGRAM, str(jobs)]
    return subprocess.check_output(command, env=environment, text=True).strip() == "True"


def test_what_another_process_has_compiled_is_not_compiled_again(tmp_path):
    assert not compiles_here(tmp_path / "two", jobs=2)
    assert compiles_here(tmp_path / "one", jobs=1)


def test_without_a_cache_the_command_compiles_for_itself(tmp_path):
    (tmp_path / "file").touch()
    assert compiles_here(tmp_path / "file" / "cache", jobs=2)
