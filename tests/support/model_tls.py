"""The model peer's transport: TLS with pinned Ed25519 keys, and frames."""

import contextlib
import datetime
import threading
from socket import IPPROTO_TCP, TCP_CORK

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hosts import PATIENCE
from OpenSSL import SSL, crypto

ALPN = b"treekey/1"
X509_V_ERR_CERT_REJECTED = 28  # for which OpenSSL sends the alert bad_certificate


def raw(public_key):
    return public_key.public_bytes(serialization.Encoding.Raw, serialization.PublicFormat.Raw)


def _key_in(certificate):
    return raw(certificate.to_cryptography().public_key())


def certificate(key, name="model", years=(2000, 2999), padding=0):
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    start, end = (datetime.datetime(year, 1, 1) for year in years)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, start, end)
    if padding:
        filler = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), bytes(padding))
        builder = builder.add_extension(filler, critical=False)
    signed = builder.sign(key, None if isinstance(key, Ed25519PrivateKey) else hashes.SHA256())
    return signed.public_bytes(serialization.Encoding.PEM)


def _pin(context, pinned):
    """pyOpenSSL's own set_verify cannot choose the alert for an unknown key."""
    lib = SSL._lib

    @SSL._ffi.callback("int (*)(int, X509_STORE_CTX *)")
    def verify(_valid, store):
        theirs = lib.X509_dup(lib.X509_STORE_CTX_get_current_cert(store))
        known = _key_in(crypto.X509._from_raw_x509_ptr(theirs)) in pinned
        lib.X509_STORE_CTX_set_error(store, 0 if known else X509_V_ERR_CERT_REJECTED)
        return known

    context.verify = verify  # keeps the callback alive
    mode = SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT
    lib.SSL_CTX_set_verify(context._context, mode, verify)


def context(key, pinned, version=SSL.TLS1_3_VERSION, alpn=ALPN, **certificate_options):
    """Accepts any of the `pinned` keys.

    With no `key` it sends no certificate, and with no `alpn` it names no protocol.
    """
    result = SSL.Context(SSL.TLS_METHOD)
    result.set_min_proto_version(version)
    result.set_max_proto_version(version)
    _pin(result, pinned)
    if key:
        pem = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        ours = certificate(key, **certificate_options)
        result.use_certificate(crypto.load_certificate(crypto.FILETYPE_PEM, ours))
        result.use_privatekey(crypto.load_privatekey(crypto.FILETYPE_PEM, pem))
    if alpn:
        result.set_alpn_protos([alpn])
        result.set_alpn_select_callback(lambda _connection, _offered: alpn)
    return result


class Stream:
    """A TLS connection that one thread reads and any thread writes."""

    def __init__(self, socket, context, dialled):
        self.socket = socket
        self.socket.settimeout(PATIENCE)
        self.states = []  # OpenSSL's name for each handshake message, late ones included
        context.set_info_callback(lambda tls, *_: self.states.append(tls.get_state_string()))
        self.tls = SSL.Connection(context)
        self.tls.set_connect_state() if dialled else self.tls.set_accept_state()
        self._lock = threading.Lock()

    def handshake(self):
        """Returns the TLS secret."""
        self._drive(self.tls.do_handshake)
        return self.tls.export_keying_material(b"EXPORTER-treekey/1", 32)

    def public_keys(self):
        """This side's and the other's, as the handshake had them."""
        return _key_in(self.tls.get_certificate()), _key_in(self.tls.get_peer_certificate())

    def write(self, data):
        with self._lock:
            self.tls.sendall(data)
            self._flush()

    def write_frame(self, body):
        self.write(len(body).to_bytes(4, "big") + body)

    @contextlib.contextmanager
    def in_one_segment(self):
        """What is written meanwhile arrives together."""
        self.socket.setsockopt(IPPROTO_TCP, TCP_CORK, 1)
        yield
        self.socket.setsockopt(IPPROTO_TCP, TCP_CORK, 0)

    def read_frame(self):
        """Raises EOFError once the other side has closed."""
        size = int.from_bytes(self._read(4), "big")
        assert size <= 1 << 20
        return self._read(size)

    def _read(self, size):
        data = b""
        while len(data) < size:
            data += self._drive(self.tls.recv, size - len(data))
        return data

    def _drive(self, operation, *arguments):
        while True:
            with self._lock:
                try:
                    return operation(*arguments)
                except SSL.WantReadError:
                    pass
                except SSL.ZeroReturnError:
                    raise EOFError from None
                finally:
                    self._flush()
            try:
                data = self.socket.recv(1 << 16)
            except ConnectionResetError:
                data = b""
            if not data:
                raise EOFError
            with self._lock:
                self.tls.bio_write(data)

    def _flush(self):
        # After a failed write, the reader still gets the other side's last words.
        with contextlib.suppress(SSL.WantReadError, ConnectionError):
            while True:
                self.socket.sendall(self.tls.bio_read(1 << 16))
