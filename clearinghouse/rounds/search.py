"""Finding the member that spoils a pool's sums, which masks hide.

No mask is ever lifted. The house clears again with some suspects on the bench: if that works, the culprit is
among them, and if not, among the rest. Benching few at a time keeps groups above their members' minimum.
"""

from collections.abc import Sequence

# With the first attempt and one more for a slip that does not recur, this stays well within the 20 that an
# agent answers. It is enough to bench one at a time in a pool of 14, and to halve one of 8,192. A larger
# pool takes one more.
MAX_TRIALS = 14


def _most_suspects(trials: int, bench: int) -> int:
    """How many suspects these trials can tell apart, with the last left to clear without the culprit."""
    suspects = 1
    for _ in range(trials - 1):
        suspects += min(bench, suspects)
    return suspects


class Search:
    def __init__(self, members: Sequence[str], cause: str) -> None:
        self.cause = cause
        self.benched: list[str] = []  # nobody at first: the fault may not recur
        self._suspects = list(members)
        self._trials_left = max(MAX_TRIALS, (len(members) - 1).bit_length() + 1)

    def failed(self) -> bool:
        """Whether there is another group to try."""
        self.lose(self.benched)
        return self._next_trial()

    def passed(self) -> bool:
        """Whether to narrow the bench further. If not, whoever is on it is the culprit."""
        if len(self.benched) <= 1:
            return False
        self._suspects = self.benched
        return self._next_trial()

    def lose(self, names: Sequence[str]) -> None:
        """Members that have dropped out. One may have been the culprit, so everyone else tries again."""
        gone = set(names)
        self._suspects, self.benched = [name for name in self._suspects if name not in gone], []

    def _next_trial(self) -> bool:
        count, trials = len(self._suspects), self._trials_left
        if not count or not trials:
            return False
        bench = next((size for size in range(1, count) if _most_suspects(trials, size) >= count), 1)
        # Whichever way this trial goes, the others must be enough for the suspects that remain.
        self.benched = self._suspects[: min(bench, _most_suspects(trials - 1, bench))]
        self._trials_left -= 1
        return True
