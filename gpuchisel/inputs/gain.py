"""The gain that a header states, and whether it can be trusted to hold for the pixels as they are now.

A GAIN card outlives what made it true. Pipelines rescale, average and convert their images and leave the card, and on
a CMOS camera it is a dial's setting. So it is used only on pixels that are still the detector's own counts.
"""

from __future__ import annotations

import re
from typing import Any

from gpuchisel.inputs.exposure import HeaderGain
from gpuchisel.inputs.header import Cards, positive, text

KEYWORDS = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN")
"""The first is always in electrons a count."""
STACK_KEYWORDS = ("NCOMBINE", "STACKCNT", "NSTACK", "NDRIZIM", "NIMAGES")
COUNTS = re.compile(r"(ADU|DN|COUNT|CT|DATA NUMBER)S?( ?/ ?PIX(EL)?)?")
ELECTRONS = re.compile(r"(ELECTRONS?|E-?)( ?/ ?PIX(EL)?)?")
LEAST_GAIN = 0.05  # electrons a count: no astronomical detector is read more finely
MOST_GAIN = 20.0  # nor more coarsely; a larger number is a camera's setting or a stack's effective gain
AGREEMENT = 0.05  # two cards that differ by a greater share contradict each other


def header_gain(cards: Cards, unit: Any) -> HeaderGain | None:
    """Judges the header's gain, with a note that says what became of it. None if it states none."""
    stated = {keyword: value for keyword in KEYWORDS if (value := positive(cards, keyword)) is not None}
    if not stated:
        return None
    (keyword, value), spelt = next(iter(stated.items())), text(cards, "BUNIT") if unit is None else str(unit).upper()
    plausible = [each for each in stated.values() if LEAST_GAIN <= each <= MOST_GAIN]
    raw = not spelt and (positive(cards, "BITPIX") or 0) > 0 and (positive(cards, "BSCALE") or 1) == 1
    if any((positive(cards, each) or 1) > 1 for each in STACK_KEYWORDS):
        doubt = "the image is a stack"
    elif ELECTRONS.fullmatch(spelt):
        return HeaderGain(1.0, f"The pixels are in electrons, so the errors use a gain of 1 and not {keyword}.")
    elif not (raw or COUNTS.fullmatch(spelt)):
        doubt = "nothing says that the pixels are still the detector's counts"
    elif value not in plausible:
        doubt = "it is not a usual number of electrons a count"
    elif keyword != "EGAIN" and max(plausible) > (1 + AGREEMENT) * min(plausible):
        doubt = "another card states another gain"
    else:
        return HeaderGain(value, f"The errors use a gain of {value:g} electrons a count, from {keyword}.")
    return HeaderGain(None, f"{keyword} = {value:g} was not used, since {doubt}; give gain for bright sources' errors.")
