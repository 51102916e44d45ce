"""An HTTP directory over SQLite, on loopback. The secret is in RESETD_DIRECTORY__SECRET.

usage: directory.py DATABASE ACCOUNTS_CSV PORT
"""

import csv
import hashlib
import json
import os
import sqlite3
import sys
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from standardwebhooks import Webhook, WebhookVerificationError

Json = dict[str, Any]
Answer = tuple[int, Json | None]

MAX_BODY = 16 * 1024
SCHEMA = """
CREATE TABLE IF NOT EXISTS accounts (
    user_id TEXT PRIMARY KEY, email TEXT UNIQUE, salt BLOB, hash BLOB, version INTEGER DEFAULT 0);
CREATE TABLE IF NOT EXISTS sessions (id TEXT PRIMARY KEY, user_id TEXT);
"""


def lookup(db: sqlite3.Connection, call: Json) -> Answer:
    query = "SELECT user_id, email, version FROM accounts WHERE user_id = ? OR email = ?"
    row = db.execute(query, (call.get("user_id"), call.get("email"))).fetchone()
    # No such account is a 200 too: resetd takes a 404 for an outage.
    return 200, {"account": row and {"user_id": row[0], "email": row[1], "credential_version": str(row[2])}}


def set_password(db: sqlite3.Connection, call: Json) -> Answer:
    # A rule of your own. The user sees the message, and the link is not spent.
    if "example" in call["password"].lower():
        return 422, {"message": "Choose a password without our name in it."}
    salt = os.urandom(16)
    digest = hashlib.scrypt(call["password"].encode(), salt=salt, n=2**14, r=8, p=5)
    # The version changes with the password, in one statement: resetd settles a lost answer by it.
    query = "UPDATE accounts SET salt = ?, hash = ?, version = version + 1 WHERE user_id = ?"
    is_changed = db.execute(query, (salt, digest, call["user_id"])).rowcount == 1
    return (204, None) if is_changed else (422, {"message": "This account no longer exists."})


def revoke_sessions(db: sqlite3.Connection, call: Json) -> Answer:
    db.execute("DELETE FROM sessions WHERE user_id = ?", (call["user_id"],))
    return 204, None


ROUTES = {"/lookup": lookup, "/password": set_password, "/revoke-sessions": revoke_sessions}


class Handler(BaseHTTPRequestHandler):
    timeout = 10

    def answer(self) -> Answer:
        length = self.headers.get("content-length", "")
        if not length.isdecimal() or int(length) > MAX_BODY:
            return 400, {"message": f"content-length must be given, and at most {MAX_BODY}"}
        try:
            call = webhook.verify(self.rfile.read(int(length)), dict(self.headers))
        except (WebhookVerificationError, ValueError):
            return 401, {"message": "bad signature"}
        # The library allows five minutes. A late call could overwrite a newer password.
        if self.path == "/password" and time.time() - float(self.headers["webhook-timestamp"]) > 5:
            return 401, {"message": "too late"}
        if self.path not in ROUTES:
            return 404, {"message": "no such call"}
        with closing(sqlite3.connect(database)) as db, db:
            return ROUTES[self.path](db, call)

    def do_POST(self) -> None:
        status, answer = self.answer()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.end_headers()
        if answer is not None:
            self.wfile.write(json.dumps(answer).encode())


if len(sys.argv) != 4:
    sys.exit(__doc__)
database, accounts, port = sys.argv[1:]
webhook = Webhook(os.environ["RESETD_DIRECTORY__SECRET"])
with closing(sqlite3.connect(database)) as db, db, open(accounts, encoding="utf-8-sig", newline="") as file:
    db.executescript(SCHEMA)
    # resetd sends addresses in lower case.
    rows = ((row["user_id"], row["email"].lower()) for row in csv.DictReader(file))
    db.executemany("INSERT OR IGNORE INTO accounts (user_id, email) VALUES (?, ?)", rows)
ThreadingHTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()
