"""Real ETSI 014 gateways, and a plain client for them."""

import http.client
import json
import re
import signal
import socket
import ssl
import subprocess
from urllib.parse import quote

from hosts import BIN, PATIENCE, SANITIZER_REPORTS, environment, eventually, run


def make_trial(folder, bin=None, options=(), **saes):
    """Takes host="sae,sae" and returns the folder, which has a subfolder for each host."""
    hosts = (f"{host}={ids}" for host, ids in saes.items())
    run("treekey-etsi", "trial", folder, *hosts, *options, bin=bin)
    return folder


class Gateway:
    """treekey-etsi on one host's folder of a trial. As a context, it runs and must stop cleanly."""

    def __init__(self, folder, socket, listen="127.0.0.1:0", bin=None):
        self.bin = bin or BIN
        self.folder = folder
        self.config = folder / "gateway.toml"
        self.log_file = folder / "gateway.log"
        self.arguments = ["--config", self.config, "--socket", socket, "--listen", listen]
        self.variables = {}
        self.connections = []

    def configure(self, *lines):
        self.config.write_text("\n".join([*lines, self.config.read_text()]))
        return self

    def edit(self, old, new):
        text = self.config.read_text()
        assert old in text
        self.config.write_text(text.replace(old, new))
        return self

    def __enter__(self):
        with self.log_file.open("w") as log:
            command = [self.bin / "treekey-etsi", *self.arguments]
            self.process = subprocess.Popen(command, stderr=log, env=environment(**self.variables))

        def ready():
            assert self.process.poll() is None, self.log
            return re.search(r"is ready on .*:(\d+)\n", self.log)

        try:
            self.port = int(eventually(ready, "the gateway")[1])
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_):
        for connection in self.connections:
            connection.close()
        self.process.terminate()
        try:
            assert self.process.wait(PATIENCE) == 0, self.log
        finally:
            self.process.kill()
        assert not any(report in self.log for report in SANITIZER_REPORTS), self.log

    @property
    def log(self):
        return self.log_file.read_text()

    def wait_for_log(self, text):
        eventually(lambda: text in self.log, f"{text!r} in the log")

    def reload(self):
        """Sends SIGHUP. Returns the cause if the gateway refuses the reload, and otherwise None."""
        start = len(self.log)
        self.process.send_signal(signal.SIGHUP)

        def result():
            assert self.process.poll() is None, self.log
            lines = r"reloaded the configuration\n|keeping the running configuration: (.*)\n"
            return re.search(lines, self.log[start:])

        return eventually(result, "the reload")[1]

    def check(self, status=0, **options):
        """What --check prints."""
        return run("treekey-etsi", *self.arguments, "--check", status=status, **options).stderr

    def files_of(self, sae):
        return str(self.folder / f"sae/{sae}.crt"), str(self.folder / f"sae/{sae}.key")

    def tls(self, sae=None):
        context = ssl.create_default_context(cafile=self.folder / "ca.crt")
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        if sae:
            context.load_cert_chain(*self.files_of(sae))
        return context

    def connect(self, sae=None, context=None, address="127.0.0.1"):
        context = context or self.tls(sae)
        self.connections.append(Sae(address, self.port, context=context, timeout=PATIENCE))
        return self.connections[-1]


class Sae(http.client.HTTPSConnection):
    """One connection, kept alive."""

    def answer(self):
        """(status, JSON). Every answer must be JSON, and every error a message alone."""
        response = self.getresponse()
        fields = json.loads(response.read())
        assert response.headers["Content-Type"] == "application/json"
        assert response.status == 200 or list(fields) == ["message"], fields
        return response.status, fields

    def resume(self, context, session):
        """Connects with an offer to resume this TLS session."""
        plain = socket.create_connection((self.host, self.port), self.timeout)
        self.sock = context.wrap_socket(plain, server_hostname=self.host, session=session)

    def is_closed_by_the_gateway(self):
        """Waits for the end of the input, and is false if something else arrives."""
        try:
            return self.sock.recv(1) == b""
        except (ConnectionResetError, ssl.SSLEOFError):
            return True

    def ask(self, path, body=None, method=None, headers=None):
        """A POST if there is a body. A relative path starts at /api/v1/keys/."""
        self.request(
            method or ("GET" if body is None else "POST"),
            path if path.startswith(("/", "https:")) else f"/api/v1/keys/{path}",
            json.dumps(body) if isinstance(body, dict) else body,
            headers or {},
        )
        return self.answer()

    def keys(self, *arguments, **options):
        """{ID: key}, in the order of the answer."""
        status, fields = self.ask(*arguments, **options)
        assert status == 200, fields
        return {key["key_ID"]: key["key"] for key in fields["keys"]}

    def enc_keys(self, slave, **fields):
        return self.keys(f"{quote(slave, safe='')}/enc_keys", fields)

    def dec_keys(self, master, ids):
        return self.keys(f"{quote(master, safe='')}/dec_keys", key_ids(ids))


def key_ids(ids):
    return {"key_IDs": [{"key_ID": each} for each in ids]}
