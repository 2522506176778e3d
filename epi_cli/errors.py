"""Errors meant for the user: each has a place, a problem and a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches

Key = tuple[str | int, ...]
"""A path into the config, such as ("initial", "I")."""


class EpiError(Exception):
    """A failure that is shown without a traceback.

    Code that knows only the config key leaves `place` empty, and `Config.locating` fills it in.
    """

    exit_code = 1

    def __init__(self, problem: str, remedy: str = "", *, key: Key = (), place: str = "") -> None:
        super().__init__(problem)
        self.problem = problem
        self.remedy = remedy
        self.key = key
        self.place = place

    def __str__(self) -> str:
        parts = (self.place, dotted(self.key), self.problem)
        headline = ": ".join(part for part in parts if part)
        return f"{headline}\n  {self.remedy}" if self.remedy else headline


class InputError(EpiError, ValueError):
    """A bad config, data file or option."""

    exit_code = 2


class NoRowsError(InputError):
    """Data that have no row in a span, or none that was known in time. Some callers can do without."""


class ComputationError(EpiError):
    """A run that could not be finished."""


class EpiWarning(UserWarning):
    """What a Python function says of a run that may not be right."""


def dotted(key: Key) -> str:
    """A key as users write it after `--set`."""
    return ".".join(str(part) for part in key)


def quoted(text: str, limit: int = 60) -> str:
    """Users' text for a message: quoted, escaped and cut to length."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listing(items: Iterable[str], limit: int = 12) -> str:
    """Items joined by commas, with a count in place of those past `limit`."""
    names = list(items)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def nearest(word: str, choices: Iterable[str], count: int = 1, cutoff: float = 0.6) -> list[str]:
    """The choices that look most like `word`, whatever their case."""
    folded = {choice.casefold(): choice for choice in choices}
    return [folded[match] for match in get_close_matches(word.casefold(), folded, count, cutoff)]


def suggest(word: str, choices: Iterable[str], lead: str) -> str:
    """A remedy for an unknown name: the nearest one, then `lead` and all of them."""
    names = list(choices)
    guess = "".join(f"Did you mean {name}? " for name in nearest(word, names))
    return f"{guess}{lead} {listing(names, 20)}." if names else ""
