"""The key of one run. A Dask scheduler or worker runs any code that reaches it, so all must hold the key."""

from datetime import UTC, datetime, timedelta

from distributed import Security


def new_key() -> str:
    """A self-signed certificate and its private key, as PEM text."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    # `Security.temporary` takes tenths of a second, and a node whose clock is behind rejects its result.
    private, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sirfarm")])
    certificate = (
        x509.CertificateBuilder(issuer_name=name, subject_name=name, public_key=private.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=365))
        .sign(private, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = private.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return (certificate.public_bytes(pem) + secret).decode()


def security_for(key: str | None) -> Security:
    """TLS in which every role presents this certificate and trusts no other. `key`: PEM text, or a path."""
    if key is None:
        return Security(require_encryption=False)
    roles = {
        f"tls_{role}_{part}": key for role in ("client", "scheduler", "worker") for part in ("key", "cert")
    }
    return Security(require_encryption=True, tls_ca_file=key, tls_ciphers=None, **roles)
