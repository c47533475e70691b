"""One day of a study: cleared with hindsight, from where the day before left each site."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from agents.forecast.sites import with_hindsight
from agents.plan.results import Document, plan_warnings, planned_entry
from agents.site.assets.battery import Battery
from agents.site.days import SiteDays, with_levels_of
from agents.site.file import Site
from agents.site.prepare import PreparedSite, prepare_days
from common.errors import GridpactError, InputError, gather, problems_in
from common.market.community import Community
from common.market.slots import Day
from gridpact.batch.engine import Step
from gridpact.batch.jobs import BadDay, Job, Period
from gridpact.batch.reading import read_sites
from gridpact.local.carry import after_plan, start_of
from gridpact.local.memory import clear_in_memory
from gridpact.studies.figures import community_peaks, day_figures, own_cost

Method: TypeAlias = Literal["protocol", "central"]
Warn: TypeAlias = Callable[[str], None]


@dataclass(frozen=True)
class Study(Period):
    method: Method = "protocol"
    contributions: bool = False


@dataclass(frozen=True, kw_only=True)
class StudyDay(Job):
    """Each site alone, the community, and the community without each member all carry their own levels."""

    sites: Mapping[str, SiteDays]
    method: Method
    contributions: bool

    def run(self) -> Document:
        warnings, carry, names = list[str](), dict[str, Document](), self.community.names
        sites = self._prepare(self.community, "trading", warnings.append)
        result = self._clear(self.community, sites)
        if self.carry:
            alone = self._prepare(self.community, "alone", warnings.append)
            entries = {name: planned_entry(site, site.alone, None) for name, site in alone.items()}
        else:
            alone, entries = sites, result["members"]
        carry["trading"] = self._after(sites, result["members"], "schedule")
        carry["alone"] = self._after(alone, entries, "schedule_alone")
        members = day_figures(result, entries)
        for name in names:
            members[name]["contribution"] = None
            if self.contributions:
                saving = sum(figures["saving"] for figures in members.values())
                members[name]["contribution"] = saving - self._saving_without(name, entries, carry)
        return {
            "members": members,
            "resale_saving": result["totals"]["resale_saving"],
            "peaks": community_peaks(result, entries),
            "warnings": warnings + plan_warnings(result, detailed=False),
            "carry": carry,
        }

    def _prepare(self, community: Community, course: str, warn: Warn) -> dict[str, PreparedSite]:
        def prepare(name: str) -> PreparedSite:
            start = start_of(self.carry.get(course, {}).get(name), self.date)
            with problems_in(name):
                return prepare_days(self.sites[name], start, community, name, community.day(self.date), warn)

        return gather(community.names, prepare)

    def _after(self, sites: Mapping[str, PreparedSite], entries: Document, key: str) -> Document:
        return {name: after_plan(site.site, entries[name][key], self.date) for name, site in sites.items()}

    def _clear(self, community: Community, sites: Mapping[str, PreparedSite]) -> Document:
        result = clear_by(self.method, community, community.day(self.date), sites)
        if result["status"] == "no_agreement":
            raise GridpactError(f"no agreement: {result['reason']}")
        if result["left_out"]:
            raise GridpactError(
                "\n".join(f"{who} took no part: {why}" for who, why in result["left_out"].items())
            )
        return result

    def _saving_without(self, absent: str, alone: Document, carry: Document) -> float:
        names = set(self.community.names) - {absent}
        # Those who insist on a larger group than is left would go as well.
        while shy := {
            name for name in names if (self.sites[name].today.privacy.min_group_size or 0) > len(names)
        }:
            names -= shy
        tables = self.community.model_dump()
        tables["members"] = [member for member in tables["members"] if member["name"] in names]
        tables["links"] = [link for link in tables["links"] if names.issuperset(link["between"])]
        # With its last link gone, the community would be read as one in which everyone can trade.
        if len(names) < 2 or (self.community.links and not tables["links"]):
            return 0.0
        rest, course = Community.model_validate(tables), f"without {absent}"
        try:
            sites = self._prepare(rest, course, lambda text: None)
            members = self._clear(rest, sites)["members"]
        except GridpactError as error:
            raise GridpactError(f"{course}: {error}") from None
        carry[course] = self._after(sites, members, "schedule")
        return float(
            sum(alone[name]["cost_alone"] - own_cost(entry, "cost_final") for name, entry in members.items())
        )


def study_steps(study: Study) -> Iterator[Step]:
    """Days run side by side unless some site takes something from one into the next."""
    sources = {name: with_hindsight(source) for name, source in study.sources.items()}
    chained, first = False, True
    for date in study.dates:
        warnings: list[str] = []
        try:
            sites = read_sites(study.community, sources, date, warnings.append, first=first)
        except InputError as error:
            yield date, BadDay.of(error)
            continue
        if first:
            today = [days.today for days in sites.values()]
            chained = any(
                site.grid.charges_peaks
                or any(
                    asset.has_memory() or asset.chooses_midnight(site.planning.look_ahead)
                    for _, asset in site.assets()
                )
                for site in today
            )
            sources, first = (
                {name: with_levels_of(sources[name], days.today) for name, days in sites.items()},
                False,
            )
        if len(study.dates) > 1:
            warnings += (text for name, days in sites.items() for text in _held_at_midnight(name, days.today))
        yield StudyDay(
            community=study.community,
            date=date,
            chained=chained,
            warnings=tuple(warnings),
            sites=sites,
            method=study.method,
            contributions=study.contributions,
        )


def _held_at_midnight(name: str, site: Site) -> Iterator[str]:
    """A level that nobody chose can double a study's saving. A file that sets the end has chosen."""
    if "look_ahead" not in site.planning.model_fields_set:
        for label, asset in site.labelled():
            if isinstance(asset, Battery) and asset.final_kwh is None:
                yield (
                    f"{name}: {label} is back at initial_kwh every midnight, so the saving depends on that "
                    "level; set look_ahead = true in [planning] to let it carry energy from day to day"
                )


def clear_by(method: Method, community: Community, day: Day, sites: Mapping[str, PreparedSite]) -> Document:
    if method == "central":
        from gridpact.reference.clearing import clear_centrally  # loads cvxpy

        return clear_centrally(community, day, sites)
    return clear_in_memory(community, day, sites)
