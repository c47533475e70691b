"""The bars that every clearing must meet, checked on its result alone."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from agents.site.file import SiteSource
from common.market.community import Community
from common.system.tomlfile import parse_toml, read_text
from gridpact.local.memory import clear_in_memory
from gridpact.local.sites import prepare_sites
from gridpact.reference.clearing import clear_centrally
from tests.agents.site.audit import audit, cycling_kw, violations


class SavesTooMuch(AssertionError):
    """The saving is above the central one by more than the bar, and no tie explains it."""


class Case:
    """A community on one day, with its sites prepared."""

    def __init__(self, tables, sources, date):
        self.community = Community.model_validate(tables)
        self.day = self.community.day(dt.date.fromisoformat(date))
        self.sites = prepare_sites(sources, self.community, self.day, lambda text: None)

    @classmethod
    def read(cls, path, date, **market):
        tables = parse_toml(read_text(path), str(path))
        tables["market"] = tables.get("market", {}) | market
        sources = {member["name"]: path.parent / member["site"] for member in tables["members"]}
        return cls(tables, sources, date)

    @classmethod
    def of(
        cls,
        sites,
        date="2016-04-12",
        slot_minutes=60,
        links=(),
        trade_limit_kw=100,
        weights=None,
        charges=None,
        transformer=None,
        **market,
    ):
        limits = trade_limit_kw if isinstance(trade_limit_kw, dict) else dict.fromkeys(sites, trade_limit_kw)
        members = [
            {"name": name, "trade_limit_kw": limits[name], "weight": (weights or {}).get(name)}
            for name in sites
        ]
        tables = {
            "name": "test",
            "timezone": "Europe/Berlin",
            "currency": "EUR",
            "slot_minutes": slot_minutes,
        }
        tables |= {"market": market, "members": members, "links": links, "charges": charges or {}}
        tables["transformer"] = transformer
        return cls(tables, {name: SiteSource(site, Path(), name) for name, site in sites.items()}, date)

    def clear(self):
        result = clear_in_memory(self.community, self.day, self.sites)
        assert (result["status"], result["left_out"]) == ("agreed", {}), result["reason"]
        self.check(result)
        return result

    def central(self):
        return clear_centrally(self.community, self.day, self.sites)

    def check(self, result):
        members = result["members"]
        for name, entry in members.items():
            self._check_member(name, entry)
        assert sum(Decimal(repr(entry["payment"])) for entry in members.values()) == 0
        trades_kw = np.array([entry["trade_kw"] for entry in members.values()])
        lost_kw = sum(
            link.loss * np.abs(shown["flow_kw"])
            for link in self.community.links
            for shown in result["links"]
            if tuple(shown["between"]) == link.between
        )
        assert np.abs(trades_kw.sum(axis=0) + lost_kw).max() <= 1e-6
        gains = [entry["saving"] for entry in members.values() if entry["trading"]]
        in_deficit = self.community.transformer and result["totals"]["saving"] <= 1e-4 * len(members)
        assert in_deficit or all(entry["cost_final"] <= entry["cost_alone"] for entry in members.values())
        if gains and not in_deficit and self.community.market.sharing == "equal" and not self.community.links:
            assert max(gains) - min(gains) <= 0.001

    def _check_member(self, name, entry):
        prepared, limit_kw = self.sites[name], self.community.by_name[name].trade_limit_kw
        site, trade_kw = prepared.site, np.array(entry["trade_kw"])
        tolerance_kw = 1e-5 * min(limit_kw, prepared.model.size_kw)
        assert violations(site, self.day, entry["schedule"], trade_kw, above=tolerance_kw) == {}
        assert np.abs(trade_kw).max() <= limit_kw + tolerance_kw
        if min(site.grid.buy_price.min(), *self._prices_seen()) >= 0:
            # Without resale, what is bought can be exported only by really passing through a store.
            passing = np.minimum(trade_kw, entry["schedule"]["export_kw"]) > tolerance_kw
            assert cycling_kw(entry["schedule"], self.community.market.resale | ~passing) <= tolerance_kw
        cost = audit(site, self.day, entry["schedule"], trade_kw)[1] + entry["network_fee"]
        cost += entry.get("next_day_cost", 0.0)
        assert entry["cost_operating"] == pytest.approx(cost, rel=1e-6, abs=1e-6 * prepared.model.size_kw)
        assert entry["cost_final"] == pytest.approx(entry["cost_operating"] + entry["payment"], abs=1e-9)
        assert Decimal(repr(entry["payment"])) % Decimal("0.0001") == 0
        if not entry["trading"]:
            assert not trade_kw.any()
            assert (entry["payment"], entry["schedule"]) == (0, entry["schedule_alone"])

    def _prices_seen(self):
        return [each.site.grid.buy_price.min() for each in self.sites.values()]

    def objective(self, result):
        """Total cost with the margin: what step 1 minimises, and the certificate is about."""
        flows = [link["flow_kw"] for link in result.get("links", ())] * 2
        flows = flows or [entry["trade_kw"] for entry in result["members"].values()]
        margin = self.community.market.min_margin_per_kwh / 2 * self.day.slot_hours * np.abs(flows).sum()
        return sum(entry["cost_operating"] for entry in result["members"].values()) + margin

    def check_against_central(self, result):
        central = self.central()
        saving, best = result["totals"]["saving"], central["totals"]["saving"]
        mean_cost = np.mean([abs(entry["cost_alone"]) for entry in central["members"].values()])
        for name, entry in central["members"].items():
            assert result["members"][name]["cost_alone"] == pytest.approx(
                entry["cost_alone"], abs=2e-4 + 1e-5 * mean_cost
            )
        tolerance = max(1e-3 * best, 1e-4 * len(self.sites))
        solver_error = 1e-7 * (1 + mean_cost)
        assert saving >= best - tolerance
        distance = self.objective(result) - self.objective(central)
        assert distance >= -1e-5 * best - solver_error
        assert distance <= result["optimality_gap"] + solver_error
        if saving > best + tolerance:
            tie = self._clear_with_ties()
            as_good = self.objective(tie) <= self.objective(result) + solver_error
            if not as_good or saving > tie["totals"]["saving"] + tolerance:
                raise SavesTooMuch(f"{saving} against the central {best}")
        return central

    def _clear_with_ties(self):
        """Where a trade gains just the margin, the optimum may or may not include it. A slightly smaller
        margin includes them all, and changes nothing where the optimum is unique."""
        market = self.community.market
        keener = market.model_copy(update={"min_margin_per_kwh": 0.99 * market.min_margin_per_kwh})
        return clear_centrally(self.community.model_copy(update={"market": keener}), self.day, self.sites)
