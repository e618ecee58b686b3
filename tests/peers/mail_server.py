"""An SMTP server that wants TLS and a login, and prints each mail as JSON. Usage: mail_server.py PORT starttls|implicit

It writes its authority's certificate to ca.pem.
"""

import email
import email.policy
import json
import signal
import ssl
import sys

import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session


class Printer:
    async def handle_DATA(self, server: SMTP, session: Session, envelope: Envelope) -> str:
        mail = email.message_from_bytes(envelope.original_content or b"", policy=email.policy.default)
        texts = [part for part in mail.walk() if part.get_content_maintype() == "text"]
        parts = {part.get_content_type(): part.get_content() for part in texts}
        headers = {name.lower(): str(value) for name, value in mail.items()}
        print(
            json.dumps({"to": envelope.rcpt_tos, "login": session.authenticated, "headers": headers, "parts": parts}),
            flush=True,
        )
        return "250 OK"


def authenticate(
    server: SMTP, session: Session, envelope: Envelope, mechanism: str, login: LoginPassword
) -> AuthResult:
    return AuthResult(success=(login.login, login.password) == (b"alerts", b"mail-password"), handled=False)


def main(port: int, mode: str) -> None:
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    is_implicit = mode == "implicit"
    Controller(
        Printer(),
        hostname="127.0.0.1",
        port=port,
        ssl_context=context if is_implicit else None,
        tls_context=None if is_implicit else context,
        require_starttls=not is_implicit,
        auth_require_tls=not is_implicit,
        authenticator=authenticate,
        auth_exclude_mechanism=["PLAIN"],
    ).start()
    print("ready", flush=True)
    signal.pause()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
