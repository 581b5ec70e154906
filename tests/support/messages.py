"""The Protobuf messages, compiled from proto/, and a bare client of the control socket."""

import runpy
import socket
import subprocess
import tempfile
import types

from hosts import PATIENCE, ROOT


def compile_proto(name):
    with tempfile.TemporaryDirectory() as folder:
        command = ["protoc", f"-I{ROOT}/proto", f"--python_out={folder}", f"{name}.proto"]
        subprocess.run(command, check=True)
        return types.SimpleNamespace(**runpy.run_path(f"{folder}/{name}_pb2.py"))


peer = compile_proto("peer")
control = compile_proto("control")


class Control(socket.socket):
    def __init__(self, host):
        super().__init__(socket.AF_UNIX)
        self.connect(str(host.socket))
        self.settimeout(PATIENCE)

    def request(self, **fields):
        body = control.Request(**fields).SerializeToString()
        self.sendall(len(body).to_bytes(4, "big") + body)

    def reply(self):
        return control.Reply.FromString(self._read(int.from_bytes(self._read(4), "big")))

    def call(self, **fields):
        self.request(**fields)
        return self.reply()

    def _read(self, size):
        data = b""
        while len(data) < size:
            if not (more := self.recv(size - len(data))):
                raise EOFError
            data += more
        return data
