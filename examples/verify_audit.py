"""Checks an export of resetd's audit trail by the six rules in docs/audit.md. Needs PyNaCl.

usage: verify_audit.py EXPORT PUBLIC_KEY_FILE
"""

import base64
import hashlib
import json
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey


@dataclass
class Chain:
    first: int
    seq: int
    hash: str
    is_signed: bool = False
    missing_until: datetime | None = None
    retention: float = float("inf")


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def read(line: bytes, keys: dict[str, VerifyKey]) -> dict[str, Any]:
    """Rules 1 and 3."""
    hashed = re.fullmatch(rb'(.*),"hash":"([0-9a-f]{64})"}', line)
    require(hashed and hashlib.sha256(hashed[1]).hexdigest().encode() == hashed[2], "wrong hash")
    record = json.loads(line)
    require(record["v"] == 1, "unknown version")
    if record["event"] == "audit.checkpoint":
        signed = re.fullmatch(rb'(.*),"signature":"([0-9a-f]{128})"', hashed[1])
        require(signed and record["kid"] in keys, "no signature by a known key")
        keys[record["kid"]].verify(b"resetd audit checkpoint v1\n" + signed[1], bytes.fromhex(signed[2].decode()))
    return record


def extend(chains: dict[int, Chain], record: dict[str, Any]) -> None:
    """Rule 2, and what rules 4 and 6 need."""
    seq = record["seq"]
    start = Chain(seq, seq - 1, record["prev"]) if seq > 1 else Chain(1, 0, "0" * 64)
    chain = chains.setdefault(record["partition"], start)
    require(seq == chain.seq + 1 and record["prev"] == chain.hash, "broken link")
    chain.seq, chain.hash, chain.is_signed = seq, record["hash"], record["event"] == "audit.checkpoint"
    if chain.is_signed:
        previous = record.get("previous", {})
        dated_by = previous if previous.get("seq") == chain.first - 1 else record
        chain.missing_until = chain.missing_until or datetime.fromisoformat(dated_by["timestamp"])
        chain.retention = min(chain.retention, record.get("retention", chain.retention))


def verify(lines: Iterable[bytes], keys: dict[str, VerifyKey]) -> int:
    chains: dict[int, Chain] = {}
    count, partitions = 0, 1
    for count, line in enumerate(filter(None, (raw.removeprefix(b"\xef\xbb\xbf").strip() for raw in lines)), 1):
        try:
            record = read(line, keys)
            extend(chains, record)
        except (ValueError, KeyError, TypeError, BadSignatureError) as error:
            raise ValueError(f"record {count}: {error}") from error
        if record["event"] == "audit.checkpoint":
            partitions = max(partitions, record["partitions"])
    require(all(partition in chains for partition in range(partitions)), "a chain is missing")
    for partition, chain in chains.items():
        require(chain.is_signed, f"partition {partition}: no checkpoint at the end")
        age = (datetime.now(UTC) - chain.missing_until).total_seconds()
        require(chain.first == 1 or age >= chain.retention, f"partition {partition}: the start was cut off")
    return count


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        with open(sys.argv[1], "rb") as export, open(sys.argv[2], "rb") as ring:
            keys = {entry["id"]: VerifyKey(base64.b64decode(entry["key"])) for entry in json.load(ring)["keys"]}
            print(f"intact: {verify(export, keys)} records")
    except (OSError, ValueError) as error:
        sys.exit(f"the trail does not verify: {error}")


if __name__ == "__main__":
    main()
