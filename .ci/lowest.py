"""Print pip constraints that hold each requirement of `pyproject.toml` at the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
lists = project["dependencies"], *project["optional-dependencies"].values()
print(*sorted({line.replace(">=", "==") for lines in lists for line in lines if ">=" in line}), sep="\n")
