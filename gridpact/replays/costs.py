"""The five costs of a replay, in the words that its readers see."""

from collections.abc import Mapping

COSTS = {
    "factory": "factory settings, nothing shared",
    "factory_shared": "factory settings, meters shared",
    "alone": "gridpact, each site alone",
    "community": "gridpact, as a community",
    "hindsight": "the best with hindsight",
}
MEMBER_COSTS = ("factory", "alone", "community")
_LEAST_SPAN = 0.01  # of money: a share of less would be noise


def share_of_the_way(costs: Mapping[str, float], key: str) -> float | None:
    """From `factory`, at 0, to `hindsight`, at 1."""
    span = costs["factory"] - costs["hindsight"]
    return (costs["factory"] - costs[key]) / span if span > _LEAST_SPAN else None
