"""Self-signed certificates for loopback, with any dates."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa


def write_certificate(folder, days_left=90.0, days_old=1.0, use_rsa=False, names=("node.test",)):
    """Writes cert.pem and key.pem, and returns the certificate."""
    key = (
        rsa.generate_private_key(65_537, 2048)
        if use_rsa
        else ec.generate_private_key(ec.SECP256R1())
    )
    now, serial = datetime.now(UTC), x509.random_serial_number()
    name = x509.Name.from_rfc4514_string(f"CN=test-{serial:x}")
    hosts = [x509.IPAddress(ipaddress.ip_address("127.0.0.1")), *map(x509.DNSName, names)]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), serial)
        .not_valid_before(now - timedelta(days_old))
        .not_valid_after(now + timedelta(days_left))
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    return certificate
