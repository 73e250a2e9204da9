"""The cautions of many shards, as those of the data as a whole."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from pccdsl._errors import OfAllRows


def of_the_whole(by_shard: Iterable[list[str]], known: list[str]) -> list[str]:
    """Those `known` of all the rows, and the first of each other kind, whose counts are then those of one shard."""
    firsts: dict[str, str] = {}
    shards_with, shards = Counter[str](), 0
    for messages in by_shard:
        kinds = {_kind(message): message for message in reversed(messages)}
        firsts, shards = kinds | firsts, shards + 1
        shards_with.update(kinds.keys())
    return known + [
        str(message) if isinstance(message, OfAllRows) or shards == 1 else f"{message} (as seen in one shard)"
        for kind, message in firsts.items()
        if kind not in map(_kind, known) and (not isinstance(message, OfAllRows) or shards_with[kind] == shards)
    ]


def _kind(message: str) -> str:
    """Without its place in the data and its numbers, but with the columns that it names."""
    if isinstance(message, OfAllRows):
        return message.partition("; did you mean")[0]
    message = re.sub(r"(?<=', ).* differ only in .*", "spellings", message)
    return re.sub(r"(?<![\w'])\d[\d,.]*", "", re.sub(r"^.*?, row \d+", "", message))
