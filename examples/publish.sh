#!/bin/sh
# Asks for a reset with kcat, and prints its correlation id.
# usage: publish.sh CLIENT_PROPERTIES TOPIC EMAIL
set -eu
[ $# = 3 ] || { echo "usage: publish.sh CLIENT_PROPERTIES TOPIC EMAIL" >&2; exit 2; }

id=$(openssl rand -hex 16)
# jq quotes the address, and keeps the record on one line. With a request_id, a repeat mints nothing.
request=$(jq -cn --arg email "$3" --arg id "$id" '{email: $email, request_id: $id, correlation_id: $id}')
printf '%s\n' "$request" | kcat -P -F "$1" -t "$2" -X message.timeout.ms=30000
echo "$id"
