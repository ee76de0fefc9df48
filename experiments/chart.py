"""The README's chart of our speed over the fastest peer. It is drawn from the tables of `docs/benchmarks.md`."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments import places

GROUPS = {
    "Batches of applications": ["applications"],
    "Batches of dense random programs": ["dense"],
    "One program at a time": ["loops", "large", "semidefinite", "sdplib"],
    "Balls, SVMs and feasibility": ["balls_and_svms", "feasibility"],
}
"""The parts of each panel. Every row of theirs that has the columns "Fastest peer" and "Speed" is a bar."""


def bars(page: str, parts: list[str]) -> dict[str, tuple[str, float]]:
    """For each workload, the fastest peer and our speed over it, which is NaN if the row has none."""
    bodies = [place["body"] for place in places.PLACE.finditer(page) if place["name"] in parts]
    found = {}
    rows = [row for body in bodies for table in places.tables_in(body) for row in places.rows_of(table)]
    totals = {row["Solver"]: float(row["Compiled"].removesuffix(" s")) for row in rows if "Compiled" in row}
    for row in rows:
        if row.get("Problem") == "Geometric mean":  # The last row of SDPLIB's times stands for all its files.
            row = {"Problem": "SDPLIB, geometric mean", "Fastest peer": "CSDP", "Speed": row["Our speed"]}
        if "Fastest peer" in row and "Speed" in row:
            speed = re.fullmatch(r"([\d.,]+)×", row["Speed"])
            found[next(iter(row.values()))] = row["Fastest peer"], float(speed[1].replace(",", "")) if speed else np.nan
    if "csdp" in totals:  # The many tiny files decide the mean, and the few large ones decide the total.
        found["SDPLIB, total time"] = "CSDP", totals["csdp"] / totals["jaxcone"]
    return found


def draw(page: str, path: Path) -> None:
    """Draw a bar for each workload, from a speed of 1. A loss points left, in another colour."""
    groups = {title: found for title, parts in GROUPS.items() if (found := bars(page, parts))}
    heights = list(map(len, groups.values()))
    figure = Figure(figsize=(9, 1.8 + 0.2 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(groups), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    least = np.nanmin([0.25, *(speed for found in groups.values() for _, speed in found.values())])
    for axis, (title, found) in zip(axes, groups.items(), strict=True):
        speeds = np.array([speed for _, speed in found.values()])
        axis.barh(list(found), speeds - 1, left=1, color=np.where(speeds < 1, "C1", "C0"))
        for place, (peer, speed) in enumerate(found.values()):
            label = f"{speed:.2g}×, a loss to {peer}" if speed < 1 else f"{speed:.{int(speed < 10)}f}× {peer}"
            axis.text(1.06 * np.fmax(speed, 1), place, "no ratio" if np.isnan(speed) else label, va="center")
        axis.axvline(1, color="k", lw=1)
        axis.set(xscale="log", xlim=(0.8 * least, 1000), ylim=(len(found) - 0.4, -0.6))
        axis.set_title(title, loc="left")
    axes[-1].xaxis.set_major_formatter("{x:g}×")
    axes[-1].set_xlabel("speed over the fastest peer, once compiled")
    figure.savefig(path, dpi=100)
