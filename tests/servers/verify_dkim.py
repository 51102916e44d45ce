"""Verifies every DKIM signature of the message on standard input with dkimpy.

usage: verify_dkim.py NAME=TXT_RECORD...; prints each signature's algorithm and whether it holds.
"""

import sys

import dkim

records: dict[bytes, bytes] = dict(arg.encode().split(b"=", 1) for arg in sys.argv[1:])
message = dkim.DKIM(sys.stdin.buffer.read())
for index in range(sum(name.lower() == b"dkim-signature" for name, _ in message.headers)):
    try:
        holds = message.verify(index, dnsfunc=lambda name, timeout=5: records[name.rstrip(b".")])
    except dkim.ValidationError:
        holds = False
    print(message.signature_fields[b"a"].decode(), holds)
