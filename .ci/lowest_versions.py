"""Print pip constraints that pin each dependency in pyproject.toml to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["plot"]]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
