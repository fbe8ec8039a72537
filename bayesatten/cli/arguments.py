"""Options that take many values after one flag, as in ``--periods 10 20 40``."""

import re
from collections.abc import Sequence
from typing import Any

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf", re.I)


def _is_flag(word: str) -> bool:
    return word.startswith("-") and not _NUMBER.fullmatch(word)


def spread_lists(words: Sequence[str], parameters: Sequence[Any]) -> list[str]:
    """Repeat a list option's flag before each of its values, which is the form that Typer reads."""
    options = {flag: option for option in parameters for flag in option.opts if flag.startswith("-")}
    needs_argument = any(p.required and not p.opts[0].startswith("-") for p in parameters)
    spread: list[str] = []
    has_argument = False
    last_list_of_names = None
    position = 0
    while position < len(words):
        word, position = words[position], position + 1
        if word == "--":
            return [*spread, *words[position - 1 :]]
        option = options.get(word)
        if option is None or not option.multiple:
            count = 0 if option is None or option.is_flag else option.nargs
            has_argument |= not _is_flag(word)
            spread += [word, *words[position : position + count]]
            position += count
            continue
        spread += [word, *words[position : position + 1]]
        numeric = position < len(words) and _NUMBER.fullmatch(words[position])
        position += 1
        first_extra = len(spread)
        while position < len(words) and not _is_flag(words[position]):
            if numeric and not _NUMBER.fullmatch(words[position]):
                break
            spread += [word, words[position]]
            position += 1
        if not numeric and len(spread) > first_extra:
            last_list_of_names = slice(first_extra, len(spread))
    if needs_argument and not has_argument and last_list_of_names:
        # In `--inventory stations.xml a.mseed b.mseed` the later names are the command's own files.
        spread[last_list_of_names] = spread[last_list_of_names][1::2]
    return spread
