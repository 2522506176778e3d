"""`epi init --data` at the terminal: its questions, and the chart of what it read."""

import re
import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import typer

from epi_cli.cli.display import say
from epi_cli.data.inspection.draft import Options, Question
from epi_cli.errors import InputError, quoted
from epi_cli.progress import Progress
from epi_cli.workflows.init.own_data import (
    DraftConfig,
    Overview,
    draft_for_data,
    draft_for_sequences,
)
from epi_cli.workflows.init.rt_model import Days, RtTimes
from epi_cli.workflows.init.starter import config_file

WIDTH, HEIGHT = 64, 6
_BLOCKS = " ▁▂▃▄▅▆▇█"
_GENERATION = "the days from one infection to those that it causes"
_DELAY = "the days from infection to the date that a case has in the table"


Drafter = Callable[[Path, Options, Progress], DraftConfig]


def drafter_for(
    options: Options, is_rt: bool, generation_time: str | None, delay: str | None
) -> tuple[Drafter, list[str]]:
    """What drafts the config that the flags ask for; and those flags, with any answers to them."""
    if is_rt:
        times = _times_for_rt(generation_time, delay)
        generation, wait = (f"{days.mean:g},{days.sd:g}" for days in times)
        return partial(draft_for_data, rt_times=times), [
            "--rt",
            "--generation-time",
            generation,
            "--delay",
            wait,
        ]
    if not options.variants:
        return draft_for_data, []
    if not generation_time:
        return partial(draft_for_sequences, generation_time=None), []
    # Only the mean counts, so the sd may be left out.
    text = (
        generation_time if re.search(r"\d\s*[, ]\s*\d", generation_time) else f"{generation_time},1"
    )
    mean = _days(text, "--generation-time").mean
    return partial(draft_for_sequences, generation_time=mean), ["--generation-time", f"{mean:g}"]


def write_with_answers(
    path: Path, file: Path, options: Options, progress: Progress, drafter: Drafter, flags: list[str]
) -> Path:
    """Write the config. At a terminal, ask what the table leaves open; otherwise list the commands."""
    config = config_file(path)
    while True:
        try:
            draft = drafter(file, options, progress)
        except Question as question:
            if not _can_ask():
                raise _with_commands(question, path, file, options, flags) from None
            options = options.with_answer(_answer_to(question))
        else:
            written = draft.write(config, file)
            say(f"{chart(draft.overview)}\n{draft.overview.words}\n")
            say(
                "\n- ".join(
                    ["Wrote a config. Check these choices, which it also lists:", *draft.choices]
                )
            )
            return written


def _can_ask() -> bool:
    return sys.stdin.isatty() and sys.stderr.isatty()


def _times_for_rt(generation_time: str | None, delay: str | None) -> RtTimes:
    """The two times from their flags. At a terminal, ask for any that is not given."""
    if not (_can_ask() or (generation_time and delay)):
        raise InputError(
            "Rt depends on two times that the table cannot tell, each in days.",
            f"Give --generation-time MEAN,SD for {_GENERATION}, and --delay MEAN,SD for {_DELAY}. "
            "Take both from studies of the disease.",
            place="--rt",
        )
    return RtTimes(
        generation=_days(generation_time or _ask_for(_GENERATION), "--generation-time"),
        delay=_days(delay or _ask_for(_DELAY), "--delay"),
    )


def _ask_for(what: str) -> str:
    return str(typer.prompt(f"The mean and the sd of {what}, as MEAN,SD", err=True))


def _days(text: str, flag: str) -> Days:
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*[, ]\s*(\d+\.?\d*)\s*", text)
    days = found and Days(float(found[1]), float(found[2]))
    may_be_none = flag == "--delay"
    if not days or not days.is_a_time(may_be_none):
        raise InputError(
            f"{quoted(text)} is not the mean and the sd of a time.",
            "Give two numbers of days above 0, as in 5,2.5."
            + " For no delay, give 0,0." * may_be_none,
            place=flag,
        )
    return days


def _with_commands(
    question: Question, path: Path, file: Path, options: Options, flags: list[str]
) -> InputError:
    start = ["epi", "init", *[str(path)] * (path != Path("epi.yaml")), "--data", str(file), *flags]
    return question.as_refusal(
        "Choose one, and run its command:",
        lambda answer: shlex.join([*start, *options.with_answer(answer).arguments]),
    )


def _answer_to(question: Question) -> Options:
    say(f"{question.place}: {question.problem}" if question.place else f"Here {question.problem}")
    for number, answer in enumerate(question.answers, 1):
        say(f"  {number}. {answer.words}   [{shlex.join(answer.options.arguments)}]")
    if question.remedy:
        say(question.remedy)
    while True:
        chosen: int = typer.prompt(f"Choose 1 to {len(question.answers)}", type=int, err=True)
        if 1 <= chosen <= len(question.answers):
            return question.answers[chosen - 1].options


def chart(overview: Overview) -> str:
    """The series as bars. Each bar is the mean of the rows in its stretch of time, or blank."""
    ends, values = overview.ends, overview.values
    spacing = np.median(np.diff(ends)) if len(ends) > 1 else 1.0
    periods = round((ends[-1] - ends[0]) / spacing) + 1
    per_bar = -(-periods // WIDTH)
    bars = np.round((ends[-1] - ends) / spacing).astype(np.int64) // per_bar
    rows = np.bincount(bars)[::-1]
    means = np.repeat(
        np.bincount(bars, values)[::-1] / np.maximum(rows, 1), min(WIDTH // len(rows), 3)
    )
    eighths = np.ceil(8 * HEIGHT * np.maximum(means, 0) / (means.max() or 1)).astype(np.int64)
    can_draw = _BLOCKS.encode(sys.stderr.encoding or "ascii", "ignore").strip()
    blocks = _BLOCKS if len(can_draw) > 8 else " ....####"
    top = f"{means.max():,.0f}" if means.max() >= 100 else f"{means.max():.3g}"
    ticks = [top, *[""] * (HEIGHT - 2), "0"]
    lines = [
        f"{tick:>{len(top)}} |"
        + "".join(blocks[part] for part in np.clip(eighths - 8 * line, 0, 8))
        for tick, line in zip(ticks, range(HEIGHT - 1, -1, -1), strict=True)
    ]
    gap = " " * max(len(means) - len(overview.first) - len(overview.last), 1)
    axis = f"{'':>{len(top)}}  {overview.first}{gap}{overview.last}"
    return "\n".join(line.rstrip() for line in [*lines, axis])
