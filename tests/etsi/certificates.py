"""Certificates with any dates and any issuer, which a trial cannot make."""

import datetime
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec

DAY = 24 * 3600


def date_in(seconds):
    return datetime.datetime.fromtimestamp(int(time.time() + seconds), datetime.UTC)


class Certificate:
    """Without an issuer it signs itself. `start` and `end` count seconds from the present.

    A certificate that `renews` another has the other's name and key.
    """

    def __init__(self, *names, issuer=None, ca=False, start=-9 * DAY, end=365 * DAY, renews=None):
        self.serial = x509.random_serial_number()
        self.key = renews.key if renews else ec.generate_private_key(ec.SECP256R1())
        parts = [x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, str(self.serial)[:12])]
        parts += [x509.NameAttribute(x509.NameOID.COMMON_NAME, each) for each in names]
        self.name = renews.name if renews else x509.Name(parts)
        dates = date_in(start), date_in(end)
        self.start, self.end = (date.strftime("%Y-%m-%d %H:%M:%S UTC") for date in dates)
        signer = issuer or self
        builder = x509.CertificateBuilder(
            signer.name, self.name, self.key.public_key(), self.serial
        )
        builder = builder.not_valid_before(dates[0]).not_valid_after(dates[1])
        if ca:
            builder = builder.add_extension(x509.BasicConstraints(True, None), critical=True)
        self.pem = builder.sign(signer.key, hashes.SHA256()).public_bytes(pem.Encoding.PEM)
        self.key_pem = self.key.private_bytes(
            pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption()
        )

    def add_to(self, file):
        with file.open("ab") as certificates:
            certificates.write(self.pem)
        return self

    def install_in(self, gateway, *intermediates):
        """Makes this the gateway's own certificate."""
        (gateway.folder / "kme.key").write_bytes(self.key_pem)
        (gateway.folder / "kme.crt").write_bytes(chain(self, *intermediates))
        return self

    def client_context(self, gateway, *intermediates):
        file = gateway.folder / f"{self.serial}.pem"
        file.write_bytes(chain(self, *intermediates) + self.key_pem)
        context = gateway.tls()
        context.load_cert_chain(file)
        return context


def chain(*certificates):
    return b"".join(each.pem for each in certificates)
