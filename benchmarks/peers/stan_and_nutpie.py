"""The posteriors in `stan/`, sampled by Stan or by nutpie, with one chain on each core.

Both get the same machine code, built from the compiler and headers that httpstan ships. pystan itself has
no dense metric and is slow to hand over its draws, so `stan/runner.cpp` calls Stan directly.
"""

import ctypes
import hashlib
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import nutpie
from nutpie.compile_pymc import CompiledPyMCModel

SOURCES, BUILT = Path(__file__).with_name("stan"), Path(sys.prefix, "stan-models")
STAN = Path(find_spec("httpstan").origin).parent
FLAGS = (
    *("-O3", "-march=native", "-std=c++17", "-fPIC", "-w", f"-I{STAN / 'include'}"),
    *("-DSTAN_THREADS", "-DSTAN_NO_RANGE_CHECKS", "-DBOOST_DISABLE_ASSERTS", "-DNDEBUG"),
    *("-D_REENTRANT", "-D_GLIBCXX_USE_CXX11_ABI=0", "-ftls-model=initial-exec"),
)
STATISTICS, DIVERGENT = 7, 5
"""The number of columns before the parameters in Stan's rows, and which of them marks a divergence."""


def compiled(source):
    """An object file from C++ source. It is kept, since each takes a minute."""
    target = BUILT / f"{hashlib.sha256(repr((source, FLAGS)).encode()).hexdigest()[:16]}.o"
    if not target.exists():
        BUILT.mkdir(exist_ok=True)
        command = ["c++", *FLAGS, "-c", "-x", "c++", "-", "-o", target]
        subprocess.run(command, input=source, text=True, check=True)
    return target


def library_for(name):
    program, target = SOURCES / f"{name}.stan", Path(f"{name}.so").absolute()
    level = "--O0" if name == "ages" else "--O1"  # That one crashes under stanc 2.35's optimiser.
    translate = [STAN / "stanc", level, f"--include-paths={SOURCES}", "--o=model.hpp", program]
    subprocess.run(translate, check=True, stdout=sys.stderr)
    sources = Path("model.hpp").read_text(), (SOURCES / "runner.cpp").read_text()
    link = [f"-L{STAN / 'lib'}", f"-Wl,-rpath,{STAN / 'lib'}", "-ltbb"]
    subprocess.run(["c++", "-shared", *map(compiled, sources), *link, "-o", target], check=True)
    library = ctypes.CDLL(target)
    library.model_with_data.restype = ctypes.c_void_p
    return library


def by_stan(library, model, request):
    """The logs (chains, draws, parameters), and the number of divergences."""
    rows = np.zeros((2, request["draws"], STATISTICS + len(request["data"]["centre"])))
    settings = request["metric"] == "dense", request["seed"]

    def run(chain):
        lengths, out = (request["warmup"], request["draws"]), rows[chain].ctypes
        return library.run_chain(ctypes.c_void_p(model), *settings, chain, *lengths, out)

    with ThreadPoolExecutor(2) as pool:
        assert not any(pool.map(run, range(2)))
    return rows[..., STATISTICS:], rows[..., DIVERGENT].sum()


def by_nutpie(library, model, request):
    """As `by_stan`. nutpie takes compiled functions by their addresses, in its record for PyMC's."""

    def at(function):
        return SimpleNamespace(address=ctypes.cast(function, ctypes.c_void_p).value)

    centre = np.array(request["data"]["centre"])
    record = CompiledPyMCModel(
        compiled_logp_func=at(library.log_density),
        compiled_expand_func=at(library.copy_point),
        initial_point_func=lambda _seed: np.zeros(len(centre)),
        user_data=SimpleNamespace(ctypes=SimpleNamespace(data=model)),
        n_expanded=len(centre),
        shape_info=(["x"], [slice(0, len(centre))], [centre.shape]),
        _n_dim=len(centre),
        _shapes={"x": centre.shape},
        **dict.fromkeys(("shared_data", "logp_func", "expand_func", "_coords", "dims")),
    )
    sampler = nutpie.sample(
        record,
        draws=request["draws"],
        tune=request["warmup"],
        seed=request["seed"],
        chains=2,
        low_rank_modified_mass_matrix=request["metric"] == "low rank",
        progress_bar=False,
        save_warmup=False,
        return_raw_trace=True,
    )
    draws, statistics = sampler.get_arrow_trace()
    kept = slice(-request["draws"], None)
    logs = centre + np.array([chain["x"].to_pylist()[kept] for chain in draws])
    return logs, sum(sum(chain["diverging"].to_pylist()[kept]) for chain in statistics)


libraries = {}
for line in sys.stdin:
    request = json.loads(line)
    name, sample = request["model"], {"Stan": by_stan, "nutpie": by_nutpie}[request["sampler"]]
    library = libraries[name] = libraries.get(name) or library_for(name)
    model = library.model_with_data(json.dumps(request["data"]).encode())
    began = time.perf_counter()
    logs, divergences = sample(library, model, request)
    seconds = time.perf_counter() - began
    answer = {"seconds": seconds, "logs": logs.tolist(), "divergences": int(divergences)}
    print(json.dumps(answer), flush=True)
