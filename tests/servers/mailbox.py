"""A real SMTP server (aiosmtpd) that prints each message it accepts as one line of JSON.

Python's own MIME parser reads the message, so the tests see what an independent reader would.
Like a strict provider, it refuses mail that lacks Message-ID or Date. It has no
mailbox named "gone".
"""

import argparse
import asyncio
import email
import email.policy
import json
import logging
import ssl
import sys
from html.parser import HTMLParser
from typing import Any

from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session


class Links(HTMLParser):
    def __init__(self, html: str) -> None:
        super().__init__()
        self.found: list[str] = []
        self.feed(html)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.found += [value for name, value in attrs if name in ("href", "src") and value]


def read(content: bytes) -> dict[str, Any] | None:
    raw = content.decode()
    message = email.message_from_string(raw, policy=email.policy.default)
    if not message["Message-ID"] or not message["Date"] or not message["Date"].datetime:
        return None
    parts = (message.get_body((kind,)) for kind in ("plain", "html"))
    text, html = (part.get_content() if part else "" for part in parts)
    headers = {name.lower(): str(value) for name, value in message.items()}
    return {"headers": headers, "text": text, "html": html, "html_links": Links(html).found, "raw": raw}


def skim(content: bytes) -> dict[str, Any] | None:
    """Only the headers and the text part. Under load, `read` would set the pace of the whole pipeline."""
    message = email.message_from_bytes(content.partition(b"Content-Type: text/html")[0])
    text = message.get_payload(0).get_payload(decode=True).decode()
    headers = {name.lower(): " ".join(str(value).split()) for name, value in message.items()}
    return {"headers": headers, "text": text, "html": "", "html_links": [], "raw": ""}


class Handler:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args

    async def handle_RCPT(self, server: SMTP, session: Session, envelope: Envelope, address: str, options: list[str]) -> str:
        if address.startswith("gone@"):
            return f"550 5.1.1 <{address}>: no such user"
        if address.startswith("later@"):
            return f"451 4.7.1 <{address}>: <b>greylisted</b>, try again later"
        envelope.rcpt_tos.append(address)
        return "250 Ok"

    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        found = (skim if self.args.skim else read)(envelope.original_content)
        if not found:
            return "550 Message-ID and Date are required"
        await asyncio.sleep(self.args.delay)
        received = {
            **found,
            "sender": envelope.mail_from,
            "recipients": envelope.rcpt_tos,
            "encrypted": server.transport.get_extra_info("ssl_object") is not None,
            "logged_in": bool(session.authenticated),
        }
        print(json.dumps(received), flush=True)
        if self.args.never_confirm:
            await asyncio.Future()
        return "250 2.0.0 Ok: queued"


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("port", type=int)
    parser.add_argument("--tls", choices=["implicit", "starttls"])
    parser.add_argument("--certificate")
    parser.add_argument("--key")
    parser.add_argument("--login", help="user:password that every client must give")
    parser.add_argument("--no-smtputf8", action="store_true")
    parser.add_argument("--skim", action="store_true", help="read only the headers and the text part")
    parser.add_argument("--delay", type=float, default=0, help="seconds that each message takes")
    parser.add_argument("--never-confirm", action="store_true", help="keep each message but give no answer")
    args = parser.parse_args()
    logging.disable()

    context = None
    if args.tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(args.certificate, args.key)

    def check_login(server: SMTP, session: Session, envelope: Envelope, mechanism: str, data: Any) -> AuthResult:
        given = b"%s:%s" % data if isinstance(data, LoginPassword) else b""
        return AuthResult(success=given.decode() == args.login, handled=False)

    def connection() -> SMTP:
        return SMTP(
            Handler(args),
            hostname="localhost",
            enable_SMTPUTF8=not args.no_smtputf8,
            tls_context=context if args.tls == "starttls" else None,
            authenticator=check_login,
            auth_required=bool(args.login),
            auth_require_tls=args.tls == "starttls",
        )

    loop = asyncio.get_running_loop()
    await loop.create_server(connection, "127.0.0.1", args.port, ssl=context if args.tls == "implicit" else None)
    print("ready", flush=True)
    # Ends with the test that holds the other end.
    await loop.run_in_executor(None, sys.stdin.read)


asyncio.run(main())
