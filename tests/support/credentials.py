"""The users and certificates of the `state` fixture."""

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, ensure_certificate, read_certificate, server_certificate
from surgeline_core.tags import Role

CLIENT_URI = "urn:test:client"
PASSWORD = "correct horse"


def add_credentials(folder):
    """Both servers' certificates, a user for each role, a trusted client `friend` and an unknown one, `stranger`."""
    for name in ("plant", "controller"):
        server_certificate(folder, name)
    for role in Role:
        Accounts(folder).add(role.name.lower(), role, PASSWORD)
    for name in ("friend", "stranger"):
        ensure_certificate(folder / name / "certificate.pem", folder / name / "key.pem", CLIENT_URI)
    TrustList(folder).trust(read_certificate(folder / "friend" / "certificate.pem"))
