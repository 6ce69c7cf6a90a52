#!/bin/sh
# Makes the key that a cluster's pods share. Its certificate signs itself and is the only one that
# they trust, so whoever holds the key can run code on the cluster, and nobody else can connect.
set -eu

if [ $# -ne 1 ]; then
    echo "Usage: $0 NEW_FOLDER" >&2
    exit 2
fi
if [ -e "$1" ]; then
    echo "$1 exists. Name a new folder, so that no key is replaced." >&2
    exit 2
fi

umask 077
mkdir -p -- "$1"
openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=sirfarm -keyout "$1/tls.key" -out "$1/tls.crt"
