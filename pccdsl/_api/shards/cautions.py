"""The cautions of many shards, as those of the data as a whole."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from pccdsl._errors import OfAllRows


def of_the_whole(by_shard: Iterable[list[str]]) -> list[str]:
    """The first of each kind. Its counts and places are then those of one shard."""
    firsts: dict[str, str] = {}
    shards_with, shards = Counter[str](), 0
    for messages in by_shard:
        kinds = {_kind(message): message for message in reversed(messages)}
        firsts, shards = kinds | firsts, shards + 1
        shards_with.update(kinds.keys())
    return [
        str(message) if isinstance(message, OfAllRows) or shards == 1 else f"{message} (as seen in one shard)"
        for kind, message in firsts.items()
        if not isinstance(message, OfAllRows) or shards_with[kind] == shards
    ]


def _kind(message: str) -> str:
    """Without its place in the data and its numbers, but with the columns that it names."""
    if isinstance(message, OfAllRows):
        return message.partition("; did you mean")[0]
    return re.sub(r"(?<![\w'])\d[\d,.]*", "", re.sub(r"^.*?, row \d+", "", message))
