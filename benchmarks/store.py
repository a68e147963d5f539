"""The peers' latest figures on this machine, kept so that epifem can be timed alone."""

import json
from dataclasses import asdict
from typing import Any

from contenders import CACHE, Point, Settings
from timing import hardware

_FILE = CACHE / "figures.json"


def recall(workload: str, contender: str, settings: Settings) -> Point | None:
    entry = _read().get(_key(workload, contender, settings))
    return Point(**entry) if entry else None


def keep(workload: str, contender: str, point: Point) -> None:
    entries = _read() | {_key(workload, contender, point.settings): asdict(point)}
    CACHE.mkdir(parents=True, exist_ok=True)
    draft = _FILE.with_suffix(".draft")
    draft.write_text(json.dumps(entries, indent=1))
    draft.replace(_FILE)


def _read() -> dict[str, Any]:
    return json.loads(_FILE.read_text()) if _FILE.exists() else {}


def _key(workload: str, contender: str, settings: Settings) -> str:
    return " | ".join([hardware(), workload, contender, json.dumps(settings, sort_keys=True)])
