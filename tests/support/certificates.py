"""A certificate authority for one test."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

_PEM = serialization.Encoding.PEM
_DAY = datetime.timedelta(days=1)


class Authority:
    def __init__(self, folder, *, key_usage=True):
        folder.mkdir(parents=True)
        self._folder = folder
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"{folder.name} authority")
        usage = x509.KeyUsage(*[False] * 5, True, True, False, False)  # certificates and CRLs
        extensions = [x509.BasicConstraints(ca=True, path_length=None)] + [usage] * key_usage
        self.file = folder / "ca.crt"
        self.file.write_bytes(self._sign(self._name, self._key, extensions, 2))

    def issue(self, name, *, address="127.0.0.1", days=2):
        """The fields of `BrokerConfig` for a client of this name. They suit a broker too."""
        key = ec.generate_private_key(ec.SECP256R1())
        host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
        cert_file, key_file = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        cert_file.write_bytes(self._sign(_name(name), key, [host], days))
        key_file.write_bytes(
            key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return {"ca_file": self.file, "cert_file": cert_file, "key_file": key_file}

    def _sign(self, subject, key, extensions, days):
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateBuilder(
            self._name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - 5 * _DAY,
            now + days * _DAY,
        )
        for extension in [
            *extensions,
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ]:
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def _name(common_name):
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])
