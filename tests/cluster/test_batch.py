"""`--cluster`, with real Dask workers on loopback that a mock batch system starts."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import mock_batch
import pytest
from support import SIR, write

from epi_cli.cluster import batch_pool, batch_system
from epi_cli.cluster.batch_system import batch_cluster
from epi_cli.cluster.executors import Executor
from epi_cli.errors import ComputationError, InputError
from epi_cli.progress import Progress

SWEEP = SIR | {"sweep": {"command": "simulate", "grid": {"seed": list(range(8))}}}


def rules(**content):
    Path("queue/rules.json").write_text(json.dumps(content))


def cluster_file(**keys):
    return write({"kind": "slurm", "host": "127.0.0.1"} | keys, "cluster.yaml")


@pytest.fixture(autouse=True)
def _batch_system(monkeypatch):
    for command in "sbatch", "scancel", "squeue", "qsub", "qdel", "qstat":
        line = f'exec "{sys.executable}" -S "{mock_batch.__file__}" {command} "$@"'
        write(f"#!/bin/sh\n{line}\n", f"bin/{command}").chmod(0o755)
    Path("queue").mkdir()
    rules()
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch_pool, "LISTING_SECONDS", (0.2, 0.2))
    yield
    left = mock_batch.active()
    for number in left:
        mock_batch.end(number)
    assert not left


def run_tasks(work, count, progress=None, **keys):
    return Executor.of(None, cluster_file(**keys)).map(
        work, range(count), 1, progress or Progress()
    )


def cut_off(last_job):
    """A task that ends its whole job, as a walltime does, if the job is not after `last_job`."""

    def work(task):
        if int(os.environ["JOB_NUMBER"]) <= last_job:
            Path(f"queue/{os.environ['JOB_NUMBER']}.ended").touch()
            os.killpg(0, signal.SIGKILL)
        return task * task

    return work


@pytest.mark.parametrize(("kind", "command"), [("slurm", "sbatch"), ("pbs", "qsub")])
def test_a_refusal_is_given_in_the_batch_systems_words(epi, kind, command):
    rules(limit=0)
    result = epi("sweep", write(SWEEP), "--cluster", cluster_file(kind=kind))
    assert result.exit_code == 1
    assert f"{command}: {mock_batch.REFUSAL}" in result.stderr


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_jobs_that_die_at_once_end_the_run_with_their_output(epi, kind):
    file = cluster_file(kind=kind, workers=2, setup=["echo 'no module x' >&2", "exit 1"])
    result = epi("sweep", write(SWEEP), "--cluster", file)
    assert result.exit_code == 1
    assert "no module x" in result.stderr
    assert len(mock_batch.submitted()) in (3, 4)


@pytest.mark.parametrize(("workers", "cores", "jobs"), [(8, 1, 8), (20, 3, 3), (2, 1, 2)])
def test_eight_tasks_get_the_jobs_that_they_can_use(monkeypatch, workers, cores, jobs):
    def interrupt(_):
        raise KeyboardInterrupt

    rules(hold=True)
    monkeypatch.setattr("epi_cli.cluster.batch_system.BatchSystem.listed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_tasks(abs, 8, workers=workers, cores=cores)
    assert len(mock_batch.submitted()) == jobs


def test_sigterm_cancels_the_jobs():
    rules(hold=True)
    arguments = "sweep", write(SWEEP), "--cluster", cluster_file(workers=1)
    command = sys.executable, "-m", "epi_cli", *arguments
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not mock_batch.submitted():
            assert process.poll() is None
            time.sleep(0.01)
        process.terminate()
        message = process.stderr.read()
    assert (process.returncode, mock_batch.active()) == (143, [])
    assert "The same command goes on" in message
    assert "Traceback" not in message


@pytest.mark.slow
@pytest.mark.parametrize("has_squeue", [True, False])
def test_a_job_with_two_cores_is_replaced_when_it_is_cut_off(monkeypatch, has_squeue):
    if not has_squeue:
        write("#!/bin/sh\nexit 1\n", "bin/squeue")
        monkeypatch.setattr(batch_pool, "ABSENT_SECONDS", 1)
    assert run_tasks(cut_off(101), 4, workers=1, cores=2) == [0, 1, 4, 9]
    assert mock_batch.submitted() == [101, 102]


@pytest.mark.slow
def test_a_task_that_outlasts_every_job_is_given_up():
    (lost,) = run_tasks(cut_off(1000), 1)
    assert "walltime" in lost.reason


@pytest.mark.slow
def test_jobs_that_connect_but_finish_no_task_are_not_replaced_for_ever(monkeypatch):
    monkeypatch.setattr(batch_pool, "MAX_FRUITLESS_ROUNDS", 2)
    with pytest.raises(ComputationError, match="2 jobs in a row ended without finishing a task"):
        run_tasks(cut_off(1000), 1)


@pytest.mark.slow
def test_the_jobs_that_still_run_finish_the_work_of_those_that_keep_ending(monkeypatch):
    monkeypatch.setattr(batch_pool, "MAX_FAILED_STARTS", 1)
    progress = Progress()
    setup = ['[ "$JOB_NUMBER" = 101 ] || exit 1']
    assert run_tasks(abs, 4, progress, workers=2, setup=setup) == [0, 1, 2, 3]
    assert [finding.code for finding in progress.findings] == ["jobs-end-early"]


@pytest.mark.slow
def test_a_limit_on_queued_jobs_only_slows_the_run_and_a_failed_task_spares_the_rest():
    rules(limit=1)
    progress = Progress()
    lost, *results = run_tasks(lambda task: 6 // task, 4, progress)
    assert (lost.reason.partition(":")[0], results) == ("ZeroDivisionError", [6, 3, 2])
    assert mock_batch.REFUSAL in progress.warnings[0]


@pytest.mark.slow
def test_a_spare_job_is_released_while_the_last_task_runs():
    def work(task):
        for _ in range(600 if task else 0):
            if list(Path("queue").glob("*.ended")):
                return "released"
            time.sleep(0.1)
        return "done"

    assert run_tasks(work, 2, workers=2) == ["done", "released"]


@pytest.mark.parametrize(
    ("memory", "option"),
    [
        (4000, "4000M"),
        ("4GB", "4G"),
        ("1.5 gib", "1536M"),
        ("500M", "500M"),
        ("64G", "64G"),
        (4_000_000_000, "3815M"),
    ],
)
def test_a_plain_amount_of_memory_is_megabytes_unless_it_can_only_be_bytes(memory, option):
    with batch_cluster(Executor.of(None, cluster_file(memory=memory)).cluster) as cluster:
        assert f"#SBATCH --mem={option}" in cluster.job_script().splitlines()


@pytest.mark.parametrize("memory", [4, 0, "4000B", "4kB", "lots", "-2GB", "4 gigs"])
def test_memory_that_no_job_can_run_in_is_refused(memory):
    with pytest.raises(InputError, match=r"cluster.yaml:3.*memory"):
        Executor.of(None, cluster_file(memory=memory))


def test_a_script_is_as_sbatch_documents_it(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/python")
    file = cluster_file(directives=["--mem-per-cpu=2G"], account="flu group")
    with batch_cluster(Executor.of(None, file).cluster) as cluster:
        script = cluster.job_script()
    assert [line for line in script.splitlines() if "#SBATCH --mem" in line] == [
        "#SBATCH --mem-per-cpu=2G"
    ]
    assert "#SBATCH -A 'flu group'" in script
    assert "'/my env/python' -m" in script
    with pytest.raises(InputError, match="02:00:00"):
        Executor.of(None, cluster_file(walltime="2h"))


def test_each_job_is_cancelled_on_its_own_cluster(monkeypatch):
    commands = []
    monkeypatch.setattr(batch_system.shutil, "which", lambda name: name)
    monkeypatch.setattr(batch_system, "_call", lambda *command: commands.append(command))
    system = batch_system.BatchSystem(Executor.of(None, cluster_file()).cluster)
    system.cancel(list(map(system._number_in, ["Submitted batch job 5 on cluster a", "7;b"])))
    assert sorted(commands) == [("scancel", "--clusters=a", "5"), ("scancel", "--clusters=b", "7")]
