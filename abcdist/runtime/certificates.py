"""Certificates for a cluster's mutual TLS.

dask admits whoever shows a certificate from the cluster's authority, whatever its name or role, and
all who are admitted can run code. So one certificate serves scheduler, workers and clients alike.
The authority's own key is never saved: nobody can sign another, and a new set replaces the old.
"""

from __future__ import annotations

import datetime
import json
import os
from pathlib import Path

from abcdist.errors import AbcdistError, InputError, optional

AUTHORITY, CERTIFICATE, KEY, SETTINGS = "ca.crt", "tls.crt", "tls.key", "dask.yaml"
_MOST_DAYS = 36500


def write_certificates(folder: str | os.PathLike[str], days: int) -> Path:
    """Make a new set in ``folder``, and return the dask configuration file that uses it."""
    folder = Path(folder).expanduser().absolute()
    if not 1 <= days <= _MOST_DAYS:
        raise InputError(f"is {days}. Give a number from 1 to {_MOST_DAYS}.", place="--days")
    files = _signed(days) | {SETTINGS: _settings(folder)}
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} exists, and a cluster may depend on it. Choose another folder."
            )
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, content in files.items():
            mode = 0o600 if name == KEY else 0o644
            descriptor = os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            with open(descriptor, "wb") as file:
                file.write(content)
    except OSError as error:
        raise AbcdistError(f"Could not write to {folder}: {error.strerror}.") from error
    return folder / SETTINGS


def _signed(days: int) -> dict[str, bytes]:
    optional("cryptography", extra="cluster", purpose="Making certificates")
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    now = datetime.datetime.now(datetime.UTC)
    signer, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    issuer, member = (
        x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"abcdist cluster {role}")])
        for role in ("authority", "member")
    )

    def certify(subject: x509.Name, owner: ec.EllipticCurvePrivateKey) -> bytes:
        certificate = (
            x509.CertificateBuilder()
            .issuer_name(issuer)
            .subject_name(subject)
            .public_key(owner.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=1))  # Hosts' clocks may be behind.
            .not_valid_after(now + datetime.timedelta(days=days))
            .add_extension(x509.BasicConstraints(owner is signer, None), critical=True)
            .sign(signer, hashes.SHA256())
        )
        return certificate.public_bytes(serialization.Encoding.PEM)

    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return {AUTHORITY: certify(issuer, signer), CERTIFICATE: certify(member, key), KEY: secret}


def _settings(folder: Path) -> bytes:
    """As JSON, which is also YAML, and quotes any path."""
    identity = {"cert": str(folder / CERTIFICATE), "key": str(folder / KEY)}
    tls = {"ca-file": str(folder / AUTHORITY)} | dict.fromkeys(
        ("scheduler", "worker", "client"), identity
    )
    comm = {"default-scheme": "tls", "require-encryption": True, "tls": tls}
    return (
        json.dumps({"distributed": {"comm": comm}}, indent=2, ensure_ascii=False).encode() + b"\n"
    )
