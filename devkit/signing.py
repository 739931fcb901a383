"""Signing keys that sign whatever they are given, sensible or not."""

import base64
import json
import secrets
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.algorithms import get_default_algorithms

Json = dict[str, Any]
PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey

RSA_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512")
ALGORITHMS = (*RSA_ALGORITHMS, "ES256", "ES384", "EdDSA")


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def without_none(members: Mapping[str, Any]) -> Json:
    return {name: value for name, value in members.items() if value is not None}


def signing_input(header: Mapping[str, Any], claims: Mapping[str, Any]) -> str:
    """The first two segments of a JWT."""
    return ".".join(base64url(json.dumps(part).encode()) for part in (header, claims))


def _generate(algorithm: str) -> PrivateKey:
    if algorithm in RSA_ALGORITHMS:
        return rsa.generate_private_key(public_exponent=65537, key_size=2048)
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    curves = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1()}
    return ec.generate_private_key(curves[algorithm])


class Key:
    """A new key pair. `members` change its JWK; None leaves a member out."""

    def __init__(
        self, algorithm: str = "RS256", kid: str | None = None, **members: Any
    ) -> None:
        self.algorithm = algorithm
        self.kid = kid or secrets.token_hex(8)
        self._private = _generate(algorithm)
        public = get_default_algorithms()[algorithm].to_jwk(
            self._private.public_key(), as_dict=True
        )
        usual = {"kid": self.kid, "alg": algorithm, "use": "sig", "key_ops": None}
        self.jwk = without_none({**public, **usual, **members})

    @property
    def pem(self) -> str:
        """The public key."""
        return (
            self._private.public_key()
            .public_bytes(
                serialization.Encoding.PEM,
                serialization.PublicFormat.SubjectPublicKeyInfo,
            )
            .decode()
        )

    def sign(
        self, claims: Mapping[str, Any], header: Mapping[str, Any] | None = None
    ) -> str:
        """A JWT. `header` changes the usual header; None leaves a member out."""
        usual = {"alg": self.algorithm, "kid": self.kid, "typ": "JWT"}
        full_header = without_none({**usual, **(header or {})})
        message = signing_input(full_header, claims)
        signer = get_default_algorithms()[full_header["alg"]]
        return f"{message}.{base64url(signer.sign(message.encode(), self._private))}"
