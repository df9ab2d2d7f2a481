"""The tables of several bands, as one."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from astropy import units
from astropy.table import Column, Table

from gpuchisel.common.errors import UsageError
from gpuchisel.products.columns import depends_on_the_band
from gpuchisel.products.tables import magnitude_error

OF_THE_REFERENCE = ("flags", "star_score")
NUMBERED = {"ZEROPNT": "ZP", "ZPSOURCE": "ZPSRC", "SEEING": "SEEING", "SBLIMIT": "SBLIM", "INPUT": "INPUT"}
NUMBERED |= {"FILTER": "FILTER", "EXPTIME": "EXPT", "DATE-OBS": "DATE", "NOTE": "NOTE"}
NUMBERED |= {"ZPERR": "ZPERR", "ZPSCAT": "ZPSCAT", "ZPNSTARS": "ZPN", "ZPDRA": "ZPDRA", "ZPDDEC": "ZPDDEC"}


def joined(bands: dict[str, Table], reference: Table | None) -> Table:
    """Joins the tables of several bands, which have the same rows.

    What does not depend on the band is the reference's, or else the first band's.
    """
    first = next(iter(bands.values()))
    same_rows = reference is not None and "id" in reference.colnames and np.array_equal(reference["id"], first["id"])
    shared = reference if reference is not None and same_rows else first
    kept = OF_THE_REFERENCE if shared is reference else ()
    table = shared[[name for name in shared.colnames if name in kept or not depends_on_the_band(name)]]
    table.meta = {key: value for key, value in shared.meta.items() if key in ("CHISELFV", "RADESYS", "OBJECT")}

    def add(name: str, column: Column) -> None:
        if name in table.colnames:
            raise UsageError(f"Two columns would be named {name}; give the bands other names.")
        table[name] = column

    for number, (band, measured) in enumerate(bands.items(), 1):
        table.meta[f"BAND{number}"] = band
        table.meta |= {f"{stem}{number}": measured.meta[key] for key, stem in NUMBERED.items() if key in measured.meta}
        for name in filter(depends_on_the_band, measured.colnames):
            add(f"{name}_{band}", measured[name])
    for blue, red in pairwise(bands):
        (first_mag, first_error), (second_mag, second_error) = _for_colours(bands[blue]), _for_colours(bands[red])
        about = {"unit": units.mag, "dtype": np.float32}
        add(f"color_{blue}_{red}", Column(first_mag - second_mag, description=f"Colour, {blue} - {red}", **about))
        add(f"color_err_{blue}_{red}", Column(np.hypot(first_error, second_error), description="Its error", **about))
    return table


def _for_colours(band: Table) -> tuple[np.ndarray, np.ndarray]:
    name = "flux_matched" if "flux_matched" in band.colnames else "flux"
    flux, error = np.asarray(band[name]), np.asarray(band[f"{name}_err"])
    return band.meta["ZEROPNT"] - 2.5 * np.log10(np.where(flux > 0, flux, np.nan)), magnitude_error(flux, error)
