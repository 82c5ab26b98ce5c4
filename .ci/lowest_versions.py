"""Print pip constraints that pin each dependency in pyproject.toml to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["plot"], *extras["files"]]:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
