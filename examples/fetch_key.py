"""Prints the ID of the current key shared with a peer, and the key in hexadecimal."""

import sys

import treekey

try:
    with treekey.Client() as client:
        key = client.get(sys.argv[1] if sys.argv[1:] else "", label="example")
        print(key.id, key.secret.hex())
except treekey.Error as error:
    print(error, file=sys.stderr)
    sys.exit(error.exit_code)
