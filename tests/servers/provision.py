"""Gives a test broker SCRAM users, and exactly the ACLs in the table in docs/kafka.md.

usage: provision.py BROKERS DOCS_FILE; each user's password is its name followed by "-secret".
"""

import re
import sys

from confluent_kafka import admin

# The table's columns after the principal: the kind of resource, the operation and how names match.
COLUMNS: list[tuple[str, str, str]] = [
    ("TOPIC", "READ", "LITERAL"),
    ("TOPIC", "WRITE", "LITERAL"),
    ("GROUP", "READ", "LITERAL"),
    ("TRANSACTIONAL_ID", "WRITE", "PREFIXED"),
]


def main() -> None:
    brokers, docs = sys.argv[1:]
    with open(docs, encoding="utf-8") as page:
        table = page.read().split("| principal |")[1].split("\n\n")[0].splitlines()[2:]
    users, acls = [], []
    for row in table:
        (user,), *cells = [re.findall(r"`([^`]+)`", cell) for cell in row.strip("|").split("|")]
        scram = admin.ScramCredentialInfo(admin.ScramMechanism.SCRAM_SHA_512, 4096)
        users.append(admin.UserScramCredentialUpsertion(user, scram, f"{user}-secret".encode()))
        for (kind, operation, pattern), names in zip(COLUMNS, cells, strict=True):
            for name in names:
                match = "PREFIXED" if name.endswith("*") else pattern
                acls.append(admin.AclBinding(kind, name.rstrip("*"), match, f"User:{user}", "*", operation, "ALLOW"))

    client = admin.AdminClient({"bootstrap.servers": brokers})
    for pending in [*client.alter_user_scram_credentials(users).values(), *client.create_acls(acls).values()]:
        pending.result(60)


main()
