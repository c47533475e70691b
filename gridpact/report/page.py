"""The templates that every page is made from.

A page extends `base.html.j2` and fills its blocks `title` and `body`. `style.css` gives it `header` with
`.eyebrow` and `.lead`; `section`; `dl.tiles`, whose `div`s hold a `dt`, a `dd` and a `dd.aside`; `.panels`,
a grid of charts; `.scroll` around a `table`, with `.wide` on the cells that a phone leaves out and `.text`
on those that are not numbers; `table.stacked`, whose names a phone puts above their figures; `.notice`; and
`.muted`.
"""

from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from gridpact.report.savings import plan_caveat, resale_caveat
from gridpact.report.styles import fill_patterns, named, whole_name
from gridpact.report.wording import figure, money


@cache
def environment() -> Environment:
    """Escapes every value, and fails on an undefined one.

    Filters: `money(decimals=2)`; `figure`, for kW and kWh; `name`, for a table's cell; and
    `named(style)`, a name after its swatch.
    """
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        optimized=False,  # a page is rendered once, and optimising it takes longer than that
    )
    pages.filters |= {"money": money, "figure": figure, "named": named, "name": whole_name}
    pages.globals |= {"fill_patterns": fill_patterns, "caveat": plan_caveat, "resale_caveat": resale_caveat}
    return pages
