"""Snowflake's real client signs in to a server on loopback, which notes the request and turns it down."""

import gzip
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.engines.conftest import require_module

# The client runs in a process of its own, which conftest's guard does not reach.
ON_LOOPBACK_ONLY = """
import os, sys

def guard(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", "localhost"):
        print("a test tried to reach", arguments[0], file=sys.stderr, flush=True)
        os._exit(9)

sys.addaudithook(guard)
from seqsql.cli.main import main
main()
"""


@pytest.fixture
def sign_in(tmp_path):
    require_module("snowflake.connector")
    logins = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            data = json.loads(gzip.decompress(body) if body[:1] == b"\x1f" else body)["data"]
            answer = {"success": False, "code": "390100", "message": "Turned down", "data": {}}
            if "authenticator-request" in self.path:
                url = f"http://127.0.0.1:{data['BROWSER_MODE_REDIRECT_PORT']}/?token=from-the-browser"
                answer = {"success": True, "data": {"ssoUrl": url, "proofKey": "proof"}}
            else:
                logins.append(data)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    def sign_in(parameters):
        quiet = f"host=127.0.0.1&port={server.server_port}&protocol=http&disable_ocsp_checks=True&login_timeout=20"
        url = f"snowflake://${{USER}}@account/shop/public?{quiet}&{parameters}"
        (tmp_path / "s.yml").write_text(
            f"connection: {url}\nunits: {{table: t, arm: arm}}\ncontrol: a\nmetrics: [y]"
        )
        browser = tmp_path / "browser"
        browser.write_text(
            f"#!{sys.executable}\nimport os, sys, urllib.request as r\nif not os.fork(): r.build_opener(r.ProxyHandler({{}})).open(sys.argv[1])"
        )
        browser.chmod(0o700)
        given = {
            "USER": "ana@shop.example",
            "PHRASE": "s3cret phrase",
            "BROWSER": str(browser),
            "HOME": str(tmp_path),
            "no_proxy": "127.0.0.1",
        }
        command = [sys.executable, "-c", ON_LOOPBACK_ONLY, "run", tmp_path / "s.yml", "--format", "csv"]
        done = subprocess.run(
            command,
            env=os.environ | given,
            capture_output=True,
            text=True,
            timeout=100,
            stdin=subprocess.DEVNULL,
        )
        assert (done.returncode, done.stdout) == (1, "") and "Turned down" in done.stderr, done.stderr
        assert "s3cret" not in done.stderr
        assert logins[0]["LOGIN_NAME"] == "ana@shop.example"
        return logins[0], done.stderr

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield sign_in
        server.shutdown()


def test_an_encrypted_key_beside_the_spec(sign_in, tmp_path):
    import jwt
    from cryptography.hazmat.primitives import serialization as s
    from cryptography.hazmat.primitives.asymmetric import rsa

    key = rsa.generate_private_key(65537, 2048)
    (tmp_path / "key.p8").write_bytes(
        key.private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.BestAvailableEncryption(b"s3cret phrase"))
    )
    login, _ = sign_in("private_key_file=key.p8&private_key_file_pwd=${PHRASE}")
    assert login["AUTHENTICATOR"] == "SNOWFLAKE_JWT"
    assert jwt.decode(login["TOKEN"], key.public_key(), ["RS256"])["sub"] == "ACCOUNT.ANA@SHOP.EXAMPLE"


def test_single_sign_on_prints_to_standard_error(sign_in):
    login, said = sign_in("authenticator=externalbrowser")
    assert (login["AUTHENTICATOR"], login["TOKEN"]) == ("EXTERNALBROWSER", "from-the-browser")
    assert "identity provider" in said
