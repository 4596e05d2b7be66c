"""A throwaway authority, and a certificate from it for a listener on loopback."""

import ssl
from pathlib import Path
from typing import NamedTuple

import trustme


class Certificates(NamedTuple):
    ca_file: Path
    tls_cert: Path
    tls_key: Path

    @property
    def server(self):
        """For `make_world(server=...)`."""
        return {"tls_cert": self.tls_cert, "tls_key": self.tls_key}

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.tls_cert, self.tls_key)
        return context


def make_certificates(directory):
    files = Certificates(*(directory / name for name in ("ca.pem", "cert.pem", "key.pem")))
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1", "localhost", "store.test", "*.store.test")
    authority.cert_pem.write_to_path(files.ca_file)
    issued.cert_chain_pems[0].write_to_path(files.tls_cert)
    issued.private_key_pem.write_to_path(files.tls_key)
    return files
