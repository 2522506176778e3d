from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import CONFIGS, SIR, posterior, run_epi, write

from epi_cli.compiler import native, rendering
from epi_cli.compiler.cache import load_generated

RK4 = SIR | {"solver": {"method": "rk4"}}


def test_changing_numbers_compiles_nothing():
    config = CONFIGS / "synthetic_ode_tau200.yaml"
    posterior(config, "model.transitions.removal.rate=gamma * I^1 * 1")
    before = native._callback.cache_info().misses
    posterior(
        config,
        "model.transitions.removal.rate=gamma * I^1.01 * (2 / 3)",
        "parameters.beta={shape: linear, at: [0, 9.5, 30], values: [0.4, 0.4, 0.2]}",
        "priors.gamma=lognormal(-2, sqrt(2))",
        "observe.removed=lognormal(log(R), 2 / sqrt(tau))",
        "population=5e5",
        "time.end=50",
        "solver.dt=0.1",
    )
    assert native._callback.cache_info().misses == before


def test_generated_code_holds_no_name_or_number_of_the_users(monkeypatch):
    sources = []

    def recorded(kind, source):
        sources.append(source)
        return load_generated(kind, source)

    monkeypatch.setattr(rendering, "load_generated", recorded)
    overrides = ["parameters.secret=0.123456", "model.transitions.removal.rate=secret * gamma * I"]
    posterior(CONFIGS / "synthetic_ode_tau200.yaml", *overrides)
    assert any("def adjoint" in source for source in sources)
    assert not any(word in source for source in sources for word in ("secret", "123456", "gamma"))


@pytest.mark.slow
def test_processes_share_an_empty_cache_then_reuse_it_and_survive_damage():
    config, cache = write(RK4), Path("cache").absolute()

    def simulate(_):
        result = run_epi("simulate", config, "--no-plots", "--quiet", EPI_CACHE_DIR=cache)
        assert result.returncode == 0, result.stderr
        return result.stdout

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(simulate, range(8)))) == 8
    entries = sorted((cache / "compiled").iterdir())
    entries[0].write_bytes(entries[0].read_bytes()[:500])
    stamps = [entry.stat().st_mtime_ns for entry in entries]
    simulate(0)
    rewritten = [
        e for e, stamp in zip(entries, stamps, strict=True) if e.stat().st_mtime_ns != stamp
    ]
    assert rewritten == entries[:1]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_no_error():
    Path("a-file").touch()
    result = run_epi("simulate", write(RK4), "--no-plots", "--quiet", EPI_CACHE_DIR="a-file/cache")
    assert (result.returncode, result.stderr) == (0, "")
