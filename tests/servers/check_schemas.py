"""Holds the JSON Schemas against what a real resetd took and wrote, with the jsonschema package.

usage: check_schemas.py SCHEMAS_DIR, with the evidence from tests/system/schemas.rs on standard input.
"""

import json
import sys
from pathlib import Path
from typing import Any

from jsonschema import Draft202012Validator

Object = dict[str, Any]

# Fields that a record may lack, by event. Any other that a real record has must be required.
OPTIONAL: dict[str, set[str]] = {
    "any": {"user_id", "personal", "ip", "ua", "caller", "reply", "captcha", "network", "subject", "trace_id", "replica", "address"},
    "reset.failed": {"detail", "jti"},
    "email.sent": {"mail"},
    "token.validated": {"factor"},
    "alert.raised": {"jti"},
    "audit.checkpoint": {"previous", "retention"},
}


def load(name: str) -> Draft202012Validator:
    schema = json.loads((Path(sys.argv[1]) / name).read_text(encoding="utf-8"))
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER)


def check_requests(evidence: Object) -> None:
    schema = load("request.schema.json")
    for body, is_accepted in evidence["requests"]:
        assert schema.is_valid(body) == is_accepted, f"resetd and the schema disagree on {body}"
    assert evidence["relayed"]
    for record in evidence["relayed"]:
        schema.validate(record)
    served = evidence["openapi"]["components"]["schemas"]["ResetRequest"]
    del served["properties"]["captcha"]
    for keyword, value in served.items():
        assert schema.schema[keyword] == value, f"`{keyword}` differs from /openapi.json's: {json.dumps(value)}"


def check_trail(trail: list[Object]) -> None:
    schema = load("audit-record.schema.json")
    for record in trail:
        schema.validate(record)
    shapes = {(record["event"], *record): record for record in trail}
    for record in shapes.values():
        event = record["event"]
        for field, value in record.items():
            for wrong in (None, 7 if isinstance(value, str) else "7"):
                assert not schema.is_valid(record | {field: wrong}), f"{event} passes with {field} = {wrong!r}"
            if field not in OPTIONAL["any"] | OPTIONAL.get(event, set()):
                rest = {name: record[name] for name in record if name != field}
                assert not schema.is_valid(rest), f"{event} passes without {field}"

    known = next(record for record in trail if record["event"] == "reset.requested")
    for field, leak in (("user_id", "ada"), ("ip", "198.51.100.23"), ("address", "ada@example.com")):
        assert not schema.is_valid(known | {field: leak}), f"a bare {field} passes"
    added = {"network": "198.51.100.0/24", "step": "block", "subject": "x", "baseline": 3, "count": 40, "captcha": True}
    for event in ("playbook.applied", "request.quarantined", "from.the.future"):
        schema.validate(known | added | {"event": event, "unheard_of": [1]})
    for field, value in added.items():
        assert not schema.is_valid(known | {field: 7 if isinstance(value, str) else 1.5}), f"a mistyped {field} passes"
    events = {record["event"] for record in trail}
    assert len(events) >= 20, sorted(events)
    print(f"{len(trail)} records of {len(events)} events")


evidence: Object = json.load(sys.stdin.buffer)
check_requests(evidence)
check_trail(evidence["trail"])
