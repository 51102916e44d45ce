"""Renders a kustomization with the real kubectl, or a Compose file with the real Compose, and prints JSON.

usage: render.py KUSTOMIZATION_DIR | COMPOSE_FILE | -     ("-" converts YAML from standard input)
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml

import tools

Json = dict[str, Any]


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    # A deprecation warning fails too: it is the first thing that a user would see.
    if done.returncode or done.stderr:
        sys.exit(f"{command}: {done.stderr}")
    return done.stdout


def parse(text: str) -> list[Json]:
    return list(yaml.safe_load_all(text))


def kustomize(directory: Path) -> list[Json]:
    return parse(run(tools.kubectl(), "kustomize", directory))


def render(source: str) -> Json | list[Json]:
    if source == "-":
        return parse(sys.stdin.read())
    if Path(source).is_dir():
        return kustomize(Path(source))
    return json.loads(run(tools.compose(), "--file", source, "config", "--format", "json"))


if __name__ == "__main__":
    json.dump(render(sys.argv[1]), sys.stdout)
