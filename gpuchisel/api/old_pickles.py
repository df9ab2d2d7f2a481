"""Results that version 0.1 pickled, which held their fields themselves."""

from __future__ import annotations

from typing import Any

from gpuchisel.products.findings import Findings, Step, Tables

_OWN_FIELDS = {
    *("params", "backend", "notes", "timings", "steps"),
    *("sn_threshold", "sn_sample", "clump_sn_threshold", "clump_sn_sample"),
}


def upgraded_state(state: dict[str, Any]) -> dict[str, Any]:
    """Attributes that the user added are kept."""
    if "_findings" in state:
        return state
    state = {name: value for name, value in state.items() if name not in ("_resident", "_measure")}
    last_step: Step = "measure" if "_tables" in state else "segment" if "clump_sn_sample" in state else "detect"
    recorded = {name: state.pop(name) for name in _OWN_FIELDS & state.keys()}
    tables = Tables(made=dict(zip(("catalog", "clump_catalog"), state.pop("_tables", ()), strict=False)))
    findings = Findings(
        last_step=last_step, maps=state.pop("_maps"), tables=tables, **vars(state.pop("_facts")), **recorded
    )
    return state | {"_findings": findings}
