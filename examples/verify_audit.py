"""Verifies an audit export by the rules in docs/audit.md. Needs PyNaCl."""

import base64
import hashlib
import json
import re
import sys
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

HASHED = re.compile(rb'(.*),"hash":"([0-9a-f]{64})"\}', re.DOTALL)
SIGNED = re.compile(rb'(.*),"signature":"([0-9a-f]{128})"', re.DOTALL)


@dataclass
class Chain:
    start: int
    last: dict[str, Any]
    first_checkpoint: dict[str, Any] | None = None
    retention: int | None = None
    expired_until: float = 0

    def state(self, retention: int | None, at: float) -> None:
        if self.retention is not None:
            self.expired_until = max(self.expired_until, at - self.retention)
        self.retention = retention


def require(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def seconds(dated: dict[str, Any]) -> float:
    return datetime.fromisoformat(dated["timestamp"].replace("Z", "+00:00")).timestamp()


def verify(keys: dict[str, VerifyKey], export: Path) -> int:
    chains: dict[int, Chain] = {}
    partitions, count = 1, 0
    for raw in export.open("rb"):
        if not (line := raw.removeprefix(b"\xef\xbb\xbf").strip()):
            continue
        where, count = f"record {count + 1}", count + 1
        try:
            record = json.loads(line)
            partition, seq = record["partition"], record["seq"]
            require(record["v"] == 1, "unknown version")
            hashed = HASHED.fullmatch(line)
            if not hashed or hashlib.sha256(hashed[1]).hexdigest() != hashed[2].decode():
                raise ValueError("wrong hash")
            if chain := chains.get(partition):
                require(seq == chain.last["seq"] + 1 and record["prev"] == chain.last["hash"], "broken link")
            require(seq > 1 or (seq == 1 and record["prev"] == "0" * 64), "bad start")
            chain = chains.setdefault(partition, Chain(seq, record))
            chain.last = record
            if record["event"] == "audit.checkpoint":
                if not (signed := SIGNED.fullmatch(hashed[1])) or record["kid"] not in keys:
                    raise ValueError("no signature by a known key")
                keys[record["kid"]].verify(b"resetd audit checkpoint v1\n" + signed[1], bytes.fromhex(signed[2].decode()))
                partitions = max(partitions, record["partitions"])
                chain.first_checkpoint = chain.first_checkpoint or record
                chain.state(record.get("retention"), seconds(record))
        except (ValueError, KeyError, TypeError, BadSignatureError) as error:
            raise ValueError(f"{where}: {error}") from error
    for partition, chain in sorted(chains.items()):
        require(chain.last["event"] == "audit.checkpoint", f"partition {partition} seq {chain.last['seq']}: no checkpoint follows")
        if chain.start > 1 and (first := chain.first_checkpoint):
            previous = first.get("previous", {})
            dated = previous if previous.get("seq") == chain.start - 1 else first
            chain.state(None, time.time())
            require(seconds(dated) <= chain.expired_until, f"partition {partition} seq {chain.start}: the start was cut off")
    require(set(chains) >= set(range(partitions)), f"a chain is missing: expected {partitions}, found {sorted(chains)}")
    return count


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: verify_audit.py EXPORT PUBLIC_KEY_FILE")
    public = json.loads(Path(sys.argv[2]).read_bytes())["keys"]
    try:
        total = verify({key["id"]: VerifyKey(base64.b64decode(key["key"])) for key in public}, Path(sys.argv[1]))
    except ValueError as problem:
        sys.exit(f"the trail does not verify: {problem}")
    print(f"intact: {total} records")
