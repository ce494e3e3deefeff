"""Prints each lower bound of pyproject.toml as an exact pin, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
bounds = dict(re.findall(r"([\w-]+)(?:\[.*\])?>=(.+)", line)[0] for line in extras[::-1])
bounds |= dict(line.split(">=") for line in project["dependencies"])
for name, version in bounds.items():
    print(f"{name}=={version}")
