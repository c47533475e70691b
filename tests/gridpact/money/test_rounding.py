from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridpact.money.records import DayEntry, Figures, Outcome
from gridpact.money.rounding import minor_decimals, round_together
from gridpact.money.statement import draw_up


@pytest.mark.parametrize(
    ("currency", "places"),
    [
        ("EUR", 2),
        ("eur", 2),
        ("JPY", 0),
        ("KRW", 0),
        ("KWD", 3),
        ("CLF", 4),
        ("XAU", None),
        ("credits", None),
    ],
)
def test_the_minor_unit_is_that_of_iso_4217(currency, places):
    assert minor_decimals(currency) == places


def test_the_cent_that_plain_rounding_loses_goes_to_the_largest_remainder():
    amounts = {"a": Decimal("0.333"), "b": Decimal("0.334"), "c": Decimal("0.333"), "d": Decimal(-1)}
    assert round_together(amounts, 2) == {"a": 33, "b": 34, "c": 33, "d": -100}


def test_amounts_that_do_not_balance_are_never_rounded_into_balance():
    with pytest.raises(ValueError, match="do not sum to zero"):
        round_together({"a": Decimal("1.001"), "b": Decimal(-1)}, 2)


_TICKS = st.integers(-(10**15), 10**15) | st.integers(-200, 200) | st.sampled_from([0, 50, -50, 5000, -5000])
_FEES = st.just(0) | st.integers(0, 10**12)


@settings(max_examples=200, deadline=None)
@given(
    st.lists(st.tuples(_TICKS, _FEES), min_size=1, max_size=25), st.sampled_from([0, 2, 3, 4]), st.randoms()
)
def test_any_month_rounds_to_zero_within_a_unit_and_its_transfers_settle_everyone(dues, places, random):
    dues = [*dues, (-sum(ticks for ticks, _ in dues), 0)]
    figures = [
        (f"m{n}", Figures(payment=Decimal(ticks).scaleb(-4), network_fee=Decimal(fee).scaleb(-9)))
        for n, (ticks, fee) in enumerate(dues)
    ]

    def account():
        day = DayEntry("2026-03-01", Outcome.AGREED, currency="EUR", figures=dict(figures))
        return draw_up("2026-03", [day], True, places, direct=True).accounts[0]

    drawn, unit = account(), Decimal(1).scaleb(-places)
    rounded = {party.name: party.rounded for party in drawn.parties}
    exact = {name: each.payment + each.network_fee for name, each in figures}
    exact["network operator"] = -sum(each.network_fee for _, each in figures)
    assert sum(rounded.values()) == 0
    assert all(amount % unit == 0 for amount in rounded.values())
    assert all(abs(rounded.get(name, 0) - amount) < unit for name, amount in exact.items())

    left = dict(rounded)
    for payer, payee, amount in drawn.transfers:
        assert amount > 0 and rounded[payer] > 0 > rounded[payee]
        left[payer] -= amount
        left[payee] += amount
    assert not any(left.values())
    assert len(drawn.transfers) < max(1, sum(map(bool, rounded.values())))

    random.shuffle(figures)
    assert {party.name: party.rounded for party in account().parties} == rounded


@settings(max_examples=100, deadline=None)
@given(st.lists(st.tuples(_TICKS, _FEES), min_size=1, max_size=25), st.sampled_from([0, 2, 3]))
def test_through_the_account_a_member_alone_finds_the_treasurers_transfer(dues, places):
    dues = [*dues, (-sum(ticks for ticks, _ in dues), 0)]
    figures = {
        f"m{n}": Figures(payment=Decimal(ticks).scaleb(-4), vat=Decimal(vat).scaleb(-9))
        for n, (ticks, vat) in enumerate(dues)
    }

    def account(figures, of_house):
        day = DayEntry("2026-03-01", Outcome.AGREED, currency="EUR", figures=figures)
        return draw_up("2026-03", [day], of_house, places).accounts[0]

    whole = account(figures, True)
    assert sum(party.rounded for party in whole.parties) == 0
    for name, own in figures.items():
        alone = account({name: own}, False)
        assert abs(alone.parties[0].rounded - own.amount) <= Decimal(5).scaleb(-places - 1)
        assert alone.transfers == [each for each in whole.transfers if name in each[:2]]
