"""What schemathesis cannot learn from /openapi.json: real tokens, and the rules that no schema can state."""

import json
import os
import re
from typing import Any

import schemathesis
from schemathesis import Case, CheckContext, HookContext, Response
from schemathesis.checks import CHECKS, load_all_checks

LINKS: dict[str, Any] = json.loads(os.environ["LINKS"])


@schemathesis.hook
def before_call(ctx: HookContext, case: Case, kwargs: dict[str, Any]) -> None:
    """A made-up token is always refused, which would hide how the rest of the body is judged."""
    body, route = case.body, case.path.removeprefix("/v1/")
    if route == "codes/verify" and case.meta.generation.mode.is_positive:
        case.body = body | {"user_id": None, "username": None} | LINKS["guess"]
    if not isinstance(body, dict) or not route.startswith(("tokens/", "resets/")):
        return
    if route == "tokens/report":
        real = LINKS["report"]
        if isinstance(report := body.get("report"), str) and report.strip() and report.isprintable():
            body["report"] = real
    elif route == "resets/complete" or (route == "tokens/redeem" and case.meta.generation.mode.is_positive):
        real = LINKS["to_spend"]
    else:
        real = LINKS["live"]
    if isinstance(body.get("token"), str):
        body["token"] = real


def is_beyond_a_schema(case: Case, problem: dict[str, Any]) -> bool:
    code, detail, body = problem["code"], problem["detail"], case.body
    if code in ("invalid_token", "invalid_code", "password_rejected"):
        return True
    # Only an installation that has apps reads these.
    if problem.get("field") in ("app", "code_challenge"):
        return True
    if code == "body_too_large":
        return len(json.dumps(body)) > 16384
    if case.path == "/v1/mail/reports":
        # A mail's grammar, and what Amazon's envelopes hold.
        return not isinstance(body, dict) or body.get("Type") == "Notification" or "detail" in body
    value = body.get(problem.get("field")) if isinstance(body, dict) else None
    if not isinstance(value, str):
        return False
    # `maxLength` counts characters, and resetd counts bytes.
    if limit := re.search(r"the limit of (\d+) bytes", detail):
        return len(value) <= int(limit[1]) < len(value.encode())
    if problem["field"] == "email":
        # Bytes again, and IDNA's tables.
        is_international = not value.isascii() or "xn--" in value.lower()
        return is_international and any(words in detail for words in ("longer than", "invalid domain"))
    # JSON inside a string, and an id that is not the token's.
    return problem["field"] == "webauthn" or "is not the token's account" in detail


load_all_checks()
accepts_valid_data = CHECKS.get_one("positive_data_acceptance")
CHECKS.unregister("positive_data_acceptance")


@schemathesis.check
def positive_data_acceptance(ctx: CheckContext, response: Response, case: Case) -> bool | None:
    """The default check, less those refusals. Allowing 400 outright would leave it nothing to find."""
    if response.status_code in (400, 413, 422) and is_beyond_a_schema(case, response.json()):
        return None
    return accepts_valid_data(ctx, response, case)
