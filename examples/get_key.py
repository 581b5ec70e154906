"""Prints the ID of the current key shared with a peer, and the key in hexadecimal."""

import os
import socket
import sys
import uuid

import control_pb2  # made by protoc from control.proto

request = control_pb2.Request(peer=sys.argv[1] if sys.argv[1:] else "", timeout_ms=10_000)
request.get.label = b"example"

with socket.socket(socket.AF_UNIX) as daemon:
    daemon.settimeout(15)
    daemon.connect(os.environ.get("TREEKEY_SOCKET", "/run/treekey/control.sock"))
    message = request.SerializeToString()
    daemon.sendall(len(message).to_bytes(4, "big") + message)
    stream = daemon.makefile("rb")
    reply = control_pb2.Reply.FromString(stream.read(int.from_bytes(stream.read(4), "big")))

if not reply.keys:
    sys.exit(reply.failure.message or "the daemon went away")
print(uuid.UUID(bytes=reply.keys[0].id), reply.keys[0].key.hex())
