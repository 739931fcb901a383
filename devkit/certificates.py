"""A private certificate authority for servers on loopback."""

import datetime
import ipaddress
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

_PEM = serialization.Encoding.PEM


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


class Authority:
    """A new CA that nobody trusts. `pem` is what a client must be given."""

    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"Test CA {x509.random_serial_number():x}")
        constraints = x509.BasicConstraints(ca=True, path_length=0)
        self.pem = self._sign(self._name, self._key, constraints).decode()

    def write(self, path: Path) -> Path:
        """Save the CA's certificate, and return where."""
        path.write_text(self.pem)
        return path

    def issue(self, address: str = "127.0.0.1") -> tuple[bytes, bytes]:
        """A certificate for this IP address and its private key, both as PEM."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = [x509.IPAddress(ipaddress.ip_address(address))]
        certificate = self._sign(
            _name(address), key, x509.SubjectAlternativeName(names)
        )
        private = key.private_bytes(
            _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return certificate, private

    def server_context(self, address: str = "127.0.0.1") -> ssl.SSLContext:
        """A TLS context that presents a certificate for this IP address."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        with tempfile.TemporaryDirectory() as directory:
            chain = Path(directory, "server.pem")
            chain.write_bytes(b"".join(self.issue(address)))
            context.load_cert_chain(chain)
        return context

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        extension: x509.ExtensionType,
    ) -> bytes:
        now = datetime.datetime.now(datetime.UTC)
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(hours=1))
            .not_valid_after(now + datetime.timedelta(days=7))
            .add_extension(extension, critical=True)
            .sign(self._key, hashes.SHA256())
            .public_bytes(_PEM)
        )
