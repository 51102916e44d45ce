"""Prints the audit records that are new since the group's last run, a line each, and exits.

usage: read_audit.py CLIENT_PROPERTIES TOPIC GROUP
"""

import sys

from confluent_kafka import Consumer, KafkaError

from properties import load

if len(sys.argv) != 4:
    sys.exit(__doc__)
properties, topic, group = sys.argv[1:]

consumer = Consumer(
    {
        **load(properties),
        "group.id": group,
        # Records of aborted transactions would look like a forked chain.
        "isolation.level": "read_committed",
        "auto.offset.reset": "earliest",
        "enable.auto.offset.store": False,
        "enable.partition.eof": True,
    }
)
consumer.subscribe([topic])
at_end: set[int] = set()
try:
    while not at_end or len(at_end) < len(consumer.assignment()):
        message = consumer.poll(60)
        if message is None:
            sys.exit("Kafka has not answered for a minute")
        if (error := message.error()) is None:
            at_end.discard(message.partition())
            # The hash covers these very bytes, so do not parse and write them again.
            sys.stdout.buffer.write(message.value() + b"\n")
            sys.stdout.buffer.flush()
            # Only now, so that a crash repeats a record rather than losing it.
            consumer.store_offsets(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            at_end.add(message.partition())
        else:
            sys.exit(error.str())
finally:
    consumer.close()
