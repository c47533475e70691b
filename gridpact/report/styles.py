"""How a member or a quantity looks. Each colour comes with a hatching and a dash, so none stands alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from markupsafe import Markup, escape

# In characters. A longer one would leave a phone's table no room for its figures.
_SHORT_NAME, _LONGEST_WORD = 16, 24


@dataclass(frozen=True)
class Style:
    colour: str
    dash: str = ""  # an SVG stroke-dasharray
    width: float = 2.0
    pattern: str = ""  # the id of one of `fill_patterns`

    @property
    def fill(self) -> str:
        return f"url(#{self.pattern})" if self.pattern else self.colour


# Six of Okabe and Ito's colours; their yellow is too pale for a line.
_LOOKS = (
    ("#0072b2", "", ""),
    ("#e69f00", "8 3", "M-1 1l2-2M0 8l8-8M7 9l2-2"),
    ("#009e73", "2 2", "M1.5 2h1M5.5 6h1"),
    ("#cc79a7", "9 3 2 3", "M-1 7l2 2M0 0l8 8M7-1l2 2"),
    ("#56b4e9", "4 3", "M0 4h8"),
    ("#d55e00", "12 3 2 3 2 3", "M0 0l8 8M0 8l8-8"),
)
PALETTE = tuple(Style(colour, dash, pattern=f"fill{at}") for at, (colour, dash, _) in enumerate(_LOOKS))
OTHERS = Style("#b9c0c8", width=1.5)
COMMUNITY = Style("#332288")
ALONE = Style("#6b7683", "5 3", 1.5)  # what would have happened without trading
# Broad and pale, so that it still shows where another line follows it exactly.
GUIDE = Style("#ccd2da", width=6)


def member_styles(names: Sequence[str], sizes: Mapping[str, float] | None = None) -> dict[str, Style]:
    """A style for every name. Work it out once for a page and use it throughout.

    No two members share a colour. If there are more members than colours, the largest by `sizes` (or the
    first) get them, and the rest get `OTHERS`.
    """
    largest = set(sorted(names, key=lambda name: -sizes[name] if sizes else 0)[: len(PALETTE)])
    palette = iter(PALETTE)
    return {name: next(palette) if name in largest else OTHERS for name in names}


def named(name: str, style: Style) -> Markup:
    """A name after its swatch. Right-to-left text in it cannot reorder what follows."""
    swatch = (
        f'<svg class="swatch" aria-hidden="true"><rect width="14" height="14" fill="{style.fill}"/></svg>'
    )
    return Markup(f'<span class="named">{swatch}{whole_name(name)}</span>')


def whole_name(name: str) -> Markup:
    """On one line if it is short, and else broken between its words. Only an endless word is cut."""
    longest = max(map(len, name.split()), default=0)
    kind = "short" if len(name) <= _SHORT_NAME else "endless" if longest > _LONGEST_WORD else "wordy"
    return Markup(f'<bdi class="name {kind}">{escape(name)}</bdi>')


def fill_patterns() -> Markup:
    patterns = "".join(
        f'<pattern id="{style.pattern}" width="8" height="8" patternUnits="userSpaceOnUse">'
        f'<rect width="8" height="8" fill="{colour}"/>'
        f'<path d="{hatching}" stroke="#fff" stroke-opacity=".55" stroke-linecap="round"/></pattern>'
        for style, (colour, _, hatching) in zip(PALETTE, _LOOKS, strict=True)
    )
    return Markup(f'<svg class="definitions" aria-hidden="true"><defs>{patterns}</defs></svg>')
