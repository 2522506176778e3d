"""A batch system for tests: `python mock_batch.py COMMAND ARGUMENTS`, in the test's folder.

A job is a local process group, recorded as `queue/<number>`. `queue/rules.json` may hold `limit`,
the most jobs that are accepted at a time, and `hold`, which keeps jobs waiting.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

QUEUE = Path("queue")
REFUSAL = "error: Batch job submission failed: Job violates accounting/QOS policy"


def submitted():
    return sorted(int(path.name) for path in QUEUE.glob("*") if path.name.isdecimal())


def active():
    return [number for number in submitted() if not (QUEUE / f"{number}.ended").exists()]


def end(number, how=signal.SIGKILL):
    if number in active():
        with suppress(ProcessLookupError):
            os.killpg(int((QUEUE / str(number)).read_text()), how)
        (QUEUE / f"{number}.ended").touch()


def submit(command, script):
    rules = json.loads((QUEUE / "rules.json").read_text())
    if len(active()) >= rules.get("limit", 100):
        sys.exit(f"{command}: {REFUSAL}")
    number = 101 + len(submitted())
    copy = shutil.copy(script, QUEUE / f"{number}.sh")
    run = "sleep 600" if rules.get("hold") else f"bash {copy}"
    with Path(f"slurm-{number}.out" if command == "sbatch" else f"epi.e{number}").open("w") as log:
        job = subprocess.Popen(
            ["bash", "-c", f"{run}; touch {QUEUE}/{number}.ended"],
            stdout=log,
            stderr=log,
            env=os.environ | {"JOB_NUMBER": str(number)},
            start_new_session=True,
        )
    (QUEUE / "next").write_text(str(job.pid))
    (QUEUE / "next").rename(QUEUE / str(number))
    print("Notice: 3 nodes are down")
    print(f"Submitted batch job {number}" if command == "sbatch" else f"{number}.server")


def main(command, *arguments):
    if command in ("sbatch", "qsub"):
        submit(command, arguments[-1])
    elif command in ("scancel", "qdel"):
        for number in arguments:
            end(int(number))
    elif command == "squeue":
        print(*active(), sep="\n")
    else:
        print("server:\nJob ID  Username Queue Jobname SessID NDS TSK Memory Time S Time\n------")
        for number in submitted():
            state = "R" if number in active() else "C"
            print(f"{number}.server me short epi 1 1 1 2gb 01:00 {state} 00:00")


if __name__ == "__main__":
    main(*sys.argv[1:])
