"""The certificates admit their holders, and nobody else."""

import asyncio
import datetime
import ssl
import stat

import dask
import pytest
from cryptography import x509
from distributed import Security

from abcdist.errors import AbcdistError, InputError
from abcdist.runtime.certificates import write_certificates


def security_of(folder):
    settings = dask.config.collect(paths=[write_certificates(folder, 1)], env={})
    with dask.config.set(dask.config.merge(dask.config.config, settings)):
        return Security()


def admitted(server, client):
    async def greet(reader, writer):
        writer.write(b"welcome")
        writer.close()

    async def visit():
        async with await asyncio.start_server(greet, "127.0.0.1", ssl=server) as listener:
            try:
                address = listener.sockets[0].getsockname()
                reader, writer = await asyncio.open_connection(*address, ssl=client)
                answer = await reader.read()
            except OSError:
                return False
            writer.close()
            return answer == b"welcome"

    return asyncio.run(visit())


def test_only_a_holder_of_this_clusters_key_is_admitted(tmp_path):
    ours, theirs = security_of(tmp_path / "o'ur: #keys é"), security_of(tmp_path / "theirs")
    assert ours.require_encryption
    server = ours.get_listen_args("scheduler")["ssl_context"]
    for role in ("client", "worker"):
        assert admitted(server, ours.get_connection_args(role)["ssl_context"])
    stranger = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    stranger.check_hostname = False
    stranger.load_verify_locations(ours.tls_ca_file)
    assert not admitted(server, stranger)
    stranger.load_cert_chain(theirs.tls_client_cert, theirs.tls_client_key)
    assert not admitted(server, stranger)


def test_the_one_key_that_is_saved_is_private_and_cannot_sign(tmp_path):
    write_certificates(tmp_path, 30)
    (key,) = (path for path in tmp_path.iterdir() if b"PRIVATE KEY" in path.read_bytes())
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    certificate = x509.load_pem_x509_certificate((tmp_path / "tls.crt").read_bytes())
    assert not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    lasts = certificate.not_valid_after_utc - datetime.datetime.now(datetime.UTC)
    assert round(lasts / datetime.timedelta(days=1)) == 30


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "tls.key").write_text("in use")
    with pytest.raises(InputError, match=r"tls\.key exists"):
        write_certificates(tmp_path, 1)
    with pytest.raises(AbcdistError, match="Could not write"):
        write_certificates(tmp_path / "tls.key", 1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["in use"]


@pytest.mark.parametrize("days", [0, -1, 10**9])
def test_an_impossible_lifetime_is_refused(tmp_path, days):
    with pytest.raises(InputError, match="--days is"):
        write_certificates(tmp_path, days)
