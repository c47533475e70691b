"""Steps that two tracks share."""

import weakref

from gridpact.batch.engine import for_two_tracks


class Day:
    pass


def test_both_tracks_get_every_step_whichever_leads():
    first, second = for_two_tracks(iter("abcd"))
    assert [next(first), next(second), next(second), next(second)] == ["a", "a", "b", "c"]
    assert (list(first), list(second)) == (["b", "c", "d"], ["d"])


def test_only_the_steps_between_the_tracks_stay_in_memory():
    first, second = for_two_tracks(Day() for _ in range(100))
    days = [weakref.ref(next(first)) for _ in range(40)]
    for _ in range(30):
        next(second)
    assert [day() is not None for day in days] == [False] * 30 + [True] * 10
