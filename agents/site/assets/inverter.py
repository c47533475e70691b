"""An inverter that plants and batteries share. It has no schedule of its own, only a rating."""

from collections.abc import Iterator, Mapping, Sequence

from agents.site.assets.base import Asset
from agents.steer.signals import AssetKey
from common.system.tomlfile import Name, NonNegative, Table, nearest

BEHIND_AN_INVERTER = ("renewables", "batteries")


class Inverter(Table):
    """With neither list, all the site's plants and batteries are behind it."""

    name: Name
    max_kw: NonNegative
    renewables: tuple[Name, ...] | None = None
    batteries: tuple[Name, ...] | None = None

    def members(self, assets: Sequence[tuple[str, Asset]]) -> tuple[AssetKey, ...]:
        everything = self.renewables is None and self.batteries is None
        return tuple(
            AssetKey(kind, asset.name)
            for kind, asset in assets
            if kind in BEHIND_AN_INVERTER and (everything or asset.name in (getattr(self, kind) or ()))
        )

    def strangers(self, names: Mapping[str, Sequence[str]]) -> Iterator[str]:
        """A problem for each name in its lists that is not among the site's, which come by kind."""
        for kind in BEHIND_AN_INVERTER:
            for name in getattr(self, kind) or ():
                if name not in names[kind]:
                    way_out = nearest(name, names[kind]) if names[kind] else f"add it under [[{kind}]]"
                    yield f"{kind}: none of the site's {kind} is named {name!r}; {way_out}"
