"""The SSH connection to a guest.  Calls here may block for ever; `Job` bounds them."""

import logging
import select
import signal
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

if TYPE_CHECKING:
    import paramiko

Sink = Callable[[bytes], object]

CLIENT_KEY = "client_key"
KNOWN_HOSTS = "known_hosts"

_HOST = "127.0.0.1"
_ALIAS = "pagecommons-guest"
_CHUNK = 1 << 16
_NO_LIMIT_S = 1 << 20
_UNKNOWN_STATUS = 255

# paramiko logs a traceback for each error that it also raises.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class LostError(Exception):
    """The connection could not be made, or has ended."""


def copy_keys(keys: Path, folder: Path) -> None:
    """Put what a client needs in a guest's folder, where it lasts as long as the guest."""
    (folder / CLIENT_KEY).touch(0o600)
    (folder / CLIENT_KEY).write_bytes((keys / "client_key").read_bytes())
    (folder / KNOWN_HOSTS).write_text(f"{_ALIAS} {(keys / 'host_key.pub').read_text()}")


def client_command(port: int) -> list[str]:
    """Return the OpenSSH command that logs in, to be run in the guest's folder."""
    options = {
        "IdentityFile": CLIENT_KEY,
        "IdentitiesOnly": "yes",
        "IdentityAgent": "none",
        "HostKeyAlias": _ALIAS,
        "UserKnownHostsFile": KNOWN_HOSTS,
        "StrictHostKeyChecking": "yes",
        "UpdateHostKeys": "no",
        "BatchMode": "yes",
        "LogLevel": "ERROR",
    }
    words = [f"-o{name}={value}" for name, value in options.items()]
    return ["ssh", "-F", "none", *words, "-p", str(port), f"root@{_HOST}"]


def preload() -> None:
    """Import the slow library now, for a caller that would otherwise only be waiting."""
    import paramiko  # noqa: F401


class Connection:
    """One connection, made on first use and shared by all commands."""

    def __init__(self, folder: Path, port: Callable[[], int]) -> None:
        self._folder = folder
        self._port = port
        self._lock = threading.Lock()
        self._transport: paramiko.Transport | None = None

    def run(
        self,
        command: str,
        stdin: BinaryIO | None,
        stdout: Sink,
        stderr: Sink,
        started: Callable[[], object],
    ) -> int:
        """Run shell text, and return its status: as in a shell, 128 + N after signal N."""
        channel = self._open(command)
        try:
            started()
            _feed(channel, stdin)
            _drain(channel, stdout, stderr)
            status = channel.recv_exit_status()
        finally:
            with suppress(EOFError, OSError):
                channel.close()
        if status < 0 and not channel.get_transport().is_active():
            raise LostError("the connection was closed")
        return status if status >= 0 else _UNKNOWN_STATUS

    def close(self) -> None:
        """Disconnect, which also fails the calls that are blocked."""
        if self._transport is not None:
            self._transport.close()

    def _open(self, command: str) -> "paramiko.Channel":
        import paramiko

        try:
            with self._lock:
                if self._transport is None or not self._transport.is_authenticated():
                    self._connect()
                assert self._transport is not None
                channel = self._transport.open_session(timeout=_NO_LIMIT_S)
            # Bytes, because an argument of ours need not be UTF-8.
            channel.exec_command(command.encode(errors="surrogateescape"))
        except (paramiko.SSHException, EOFError, OSError) as error:
            raise LostError(str(error) or "the connection was closed") from error
        return channel

    def _connect(self) -> None:
        import paramiko

        self.close()
        client_key = paramiko.Ed25519Key.from_private_key_file(str(self._folder / CLIENT_KEY))
        host_key = paramiko.HostKeys(str(self._folder / KNOWN_HOSTS))[_ALIAS]["ssh-ed25519"]
        connection = socket.create_connection((_HOST, self._port()))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._transport = transport = paramiko.Transport(connection)
        # A guest that is short of memory is slow, and the caller has its own time limit.
        transport.banner_timeout = transport.handshake_timeout = _NO_LIMIT_S
        transport.auth_timeout = transport.clear_to_send_timeout = _NO_LIMIT_S
        _report_signals(transport)
        transport.connect(host_key, "root", pkey=client_key)


def _report_signals(transport: Any) -> None:
    """Turn the protocol's "exit-signal" into a status.  paramiko drops it, and has no hook."""
    from paramiko.common import MSG_CHANNEL_REQUEST

    handlers = transport._channel_handler_table

    def handle(channel: Any, message: "paramiko.Message") -> None:
        if message.get_text() == "exit-signal":
            message.get_boolean()
            if number := signal.Signals.__members__.get(f"SIG{message.get_text()}"):
                channel.exit_status = 128 + number
        message.rewind()
        message.get_int()  # The channel's number, which the transport had read.
        handlers[MSG_CHANNEL_REQUEST](channel, message)

    transport._channel_handler_table = {**handlers, MSG_CHANNEL_REQUEST: handle}


def _feed(channel: "paramiko.Channel", stdin: BinaryIO | None) -> None:
    while stdin is not None and (data := stdin.read(_CHUNK)):
        try:
            channel.sendall(data)
        except (EOFError, OSError):
            return  # The command has ended, and its status says why.
    with suppress(EOFError, OSError):
        channel.shutdown_write()


def _drain(channel: "paramiko.Channel", stdout: Sink, stderr: Sink) -> None:
    poll = select.poll()
    poll.register(channel.fileno(), select.POLLIN)
    while True:
        # Looked at first: whatever came before the end is then in the buffers.
        ended = channel.eof_received or channel.closed
        if not (channel.recv_ready() or channel.recv_stderr_ready()):
            if ended:
                return
            poll.poll(100)
        if channel.recv_ready():
            stdout(channel.recv(_CHUNK))
        if channel.recv_stderr_ready():
            stderr(channel.recv_stderr(_CHUNK))
