"""What stands for a member's line where contracts are sealed, and how anyone checks that the lines add up."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple, Self

from pydantic import Field

from common.protocol.amounts import BALANCE_KW, POWER_DECIMALS, Money, whole
from common.protocol.commitments import cancelling_blinding, commit, scalar_of, total
from common.protocol.records import Hash, Record

Whole = Annotated[int, Field(ge=-(2**63), lt=2**63)]
ROUNDING_DECIMALS = 6  # of a tick


class Seal(NamedTuple):
    """One member's three commitments."""

    trade: str
    money: str
    tally: str

    @staticmethod
    def parse(text: str) -> "Seal":
        return Seal(text[:64], text[64:128], text[128:])

    def __str__(self) -> str:
        return "".join(self)


class Tally(Record):
    """What is only ever shown as a sum over all members, each in its whole units."""

    network_fee: Whole = 0
    vat: Whole = 0
    taken: Whole = 0
    given: Whole = 0
    traders: Whole = 0
    rounding: Whole = 0  # by which the payment was moved
    gain: Whole = 0  # this and the next two are the plan's certificate, in money
    gap: Whole = 0
    solver_noise: Whole = 0

    @property
    def values(self) -> tuple[int, ...]:
        return tuple(self.model_dump().values())

    @property
    def money(self) -> Money:
        """Of all members, whose payments cancel."""
        return Money(0, self.network_fee, self.vat)


class Blindings(Record):
    """With these a line opens its seal. They stay with its owner."""

    trade: Hash
    money: Hash
    # A plan's line keeps a secret of each pair: see `closing`.
    added: list[Hash] = Field(default_factory=list)
    subtracted: list[Hash] = Field(default_factory=list)

    def closing(self, view: str) -> int:
        """A blinding for one attempt at settling. It cancels over all who hold a contract, here or not."""
        signs = (1, self.added), (-1, self.subtracted)
        pairs = [(sign, bytes.fromhex(secret)) for sign, secrets in signs for secret in secrets]
        return cancelling_blinding(pairs, b"gridpact closing blinding 1" + bytes.fromhex(view))


def trade_steps(trade_kw: Sequence[float]) -> tuple[int, ...]:
    return tuple(whole(kw, POWER_DECIMALS) for kw in trade_kw)


def seal_trade(steps: Sequence[int], blinding: int = 0) -> str:
    return commit("trade", tuple(steps), blinding)


def seal_money(money: Money, blinding: int = 0) -> str:
    return commit("money", money, blinding)


def seal_tally(tally: Tally, blinding: int = 0) -> str:
    return commit("tally", tally.values, blinding)


class Sealing(Record):
    """The part of the terms that takes the place of the lines."""

    view: Hash  # of every masked request, so that all who sign have been told the same
    seals: list[Annotated[str, Field(pattern=r"^[0-9a-f]{192}$")]]  # in the order of the terms' members
    imbalance: list[Whole]  # the sum of the trades by slot, to `POWER_DECIMALS`
    totals: Tally

    BY_MEMBER: ClassVar[tuple[str, ...]] = ("seals",)

    def row(self, seat: int) -> list[str]:
        """All that it holds of the member at this index."""
        return [each for key in self.BY_MEMBER for each in getattr(self, key)[seat : seat + 1]]

    def cut(self, seats: Sequence[int]) -> Self:
        """A list that is too short stays so, for `faults` to find."""
        lists = {key: getattr(self, key) for key in self.BY_MEMBER}
        return self.model_copy(
            update={key: [each[at] for at in seats if at < len(each)] for key, each in lists.items()}
        )

    def by_member(self, members: Sequence[str]) -> dict[str, Seal]:
        return dict(zip(members, map(Seal.parse, self.seals), strict=True))

    def faults(
        self, members: Sequence[str], slots: int, *, all_here: bool = True, out_of: int = 0
    ) -> list[str]:
        """Unless all who owe money are here, that of the others has nothing to cancel against yet.

        An excerpt's members are some `out_of` a larger number, so their seals add up to nothing known.
        """
        if (len(self.seals), len(self.imbalance)) != (len(members), slots) or not members:
            return ["it does not have one seal a member and one sum a slot"]
        trades, moneys, tallies = zip(*map(Seal.parse, self.seals), strict=True)
        count = max(len(members), out_of)
        allowed = whole(BALANCE_KW, POWER_DECIMALS) + count  # each trade was rounded

        def add_up(seals: tuple[str, ...], seal: str) -> bool:
            return count > len(members) or total(seals) == seal

        checks = {
            "the trades do not sum to zero in every slot": max(map(abs, self.imbalance)) <= allowed
            and add_up(trades, seal_trade(self.imbalance)),
            "its totals are not the sums of what the members sealed": add_up(
                tallies, seal_tally(self.totals)
            ),
            "the payments do not sum to zero": add_up(moneys, seal_money(self.totals.money))
            if all_here
            else abs(self.totals.rounding) <= 10**ROUNDING_DECIMALS + count,
        }
        return [fault for fault, passed in checks.items() if not passed]


def opens(
    seal: Seal, blindings: Blindings | None, money: Money, trade_kw: Sequence[float] | None = None
) -> bool:
    return (
        blindings is not None
        and seal.money == seal_money(money, scalar_of(blindings.money))
        and (trade_kw is None or seal.trade == seal_trade(trade_steps(trade_kw), scalar_of(blindings.trade)))
    )


class PlanSealing(Sealing):
    traded: list[bool]  # by slot, whether anyone trades


class MeterSealing(Sealing):
    readings: list[Hash]  # each member's commitment to them
    absent: list[str]  # who hold a contract and did not share, and seal their money when they open the month

    BY_MEMBER: ClassVar[tuple[str, ...]] = ("seals", "readings")
