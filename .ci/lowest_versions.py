"""Prints a pin for the lowest version of each dependency that users install."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["pandas"]:
    name, version = re.findall(r"^([\w-]+)>=([\w.]+)", requirement)[0]
    print(f"{name}=={version}")
