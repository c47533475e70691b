"""A member's money for a month, with the blinding that proves it against the seals of the month's days."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from common.protocol.amounts import Money
from common.protocol.records import Hash, Record
from common.protocol.seals import Tally, Whole
from common.protocol.settlement import MeteredDay, Settlement

Month = Annotated[str, Field(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])$")]


class OpenedSum(Record):
    """In the units of `Money`."""

    payment: Whole
    network_fee: Whole
    vat: Whole
    blinding: Hash

    @property
    def money(self) -> Money:
        return Money(self.payment, self.network_fee, self.vat)


class Opening(Record):
    format: Literal[1] = 1
    member: str
    month: Month
    sums: dict[str, OpenedSum]  # by currency
    late_seals: dict[Hash, Hash]  # by root: its money in each settlement from which it was absent

    @property
    def money(self) -> dict[str, Money]:
        return {currency: each.money for currency, each in self.sums.items()}


@dataclass(frozen=True)
class Booking:
    """One signed record's part in a month."""

    sign: int  # negative for a settlement of an earlier month that a correction replaces
    root: str
    seals: dict[str, str]  # of each member's money
    absent: list[str]
    totals: Tally


def booking_of(day: MeteredDay, settlement: Settlement | None, sign: int = 1) -> Booking | None:
    """Of a sealed day. Unless members shared on their meters, the agreement counts, if there is one."""
    on_meters = settlement if settlement and settlement.terms.members else None
    if (record := on_meters or day.agreement) is None or (sealed := record.terms.sealed) is None:
        return None
    seals = {name: seal.money for name, seal in sealed.by_member(record.terms.members).items()}
    absent = on_meters.terms.sealed.absent if on_meters and on_meters.terms.sealed else []
    return Booking(sign, record.root, seals, absent, sealed.totals)
