"""A QMP server with a balloon, whose guest behaves as a test says."""

import json
import os
import select
import socket
import threading
import time
from contextlib import suppress

from pagecommons.base.units import MIB

MISSING = 2**64 - 1


class Refusal(Exception):
    """An error reply."""


class MockQemu:
    """Serves one client at a time, as QEMU does.  Tests change its attributes as it runs."""

    def __init__(self, path, ram=512 * MIB, used=64 * MIB, device="/machine/peripheral/balloon"):
        self.path, self.ram, self.used, self.device = path, ram, used, device
        self.size = self.target = ram
        self.dimms = []
        # The guest's balloon cannot leave it less than this.
        self.least = 0
        self.driver = self.running = True
        self.hung = False
        # What to answer in place of the truth, by command.
        self.replies = {}
        self.targets, self.commands, self.events = [], [], []
        self.polling = 0
        self._stamp = 1
        self._ended = threading.Event()
        self._listener = socket.socket(socket.AF_UNIX)
        path.unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_PATH)
        self._listener.bind(f"/proc/self/fd/{folder}/{path.name}")
        os.close(folder)
        self._listener.listen(1)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def end(self):
        """Die, and leave the socket's file behind."""
        self._ended.set()
        self._thread.join()
        self._listener.close()

    def _readable(self, stream):
        while not self._ended.is_set():
            if select.select([stream], [], [], 0.02)[0]:
                if not self.hung:
                    return True
                time.sleep(0.02)
        return False

    def _serve(self):
        while self._readable(self._listener):
            with self._listener.accept()[0] as client, suppress(OSError):
                self._converse(client)

    def _converse(self, client):
        def send(message):
            client.sendall(json.dumps(message).encode() + b"\r\n")

        version = {"qemu": {"major": 7, "minor": 2, "micro": 0}, "package": ""}
        send({"QMP": {"version": version, "capabilities": []}})
        text = ""
        while self._readable(client) and (data := client.recv(65536)):
            text += data.decode()
            while text := text.lstrip():
                request, end = json.JSONDecoder().raw_decode(text)
                text = text[end:]
                while self.events:
                    send({"event": self.events.pop(0), "timestamp": {"seconds": 0}})
                try:
                    reply = {"return": self._answer(request["execute"], request.get("arguments"))}
                except Refusal as refusal:
                    reply = {"error": {"class": "GenericError", "desc": str(refusal)}}
                send(reply | ({"id": request["id"]} if "id" in request else {}))

    def _answer(self, command, arguments):
        self.commands.append(command)
        if command in self.replies:
            if isinstance(reply := self.replies[command], Refusal):
                raise reply
            return reply
        match command:
            case "qmp_capabilities":
                return {}
            case "query-status":
                return {"running": self.running, "status": "running" if self.running else "paused"}
            case "query-memory-size-summary":
                plugged = sum(self.dimms)
                return {"base-memory": self.ram - plugged, "plugged-memory": plugged}
            case "query-memory-devices":
                return [{"type": "dimm", "data": {"size": size}} for size in self.dimms]
            case "qom-list":
                folder, _, name = (self.device or "").rpartition("/")
                child = [{"name": name, "type": "child<virtio-balloon-pci>"}]
                return [{"name": "type", "type": "string"}, *child * (folder == arguments["path"])]
        if not self.device or (arguments or {}).get("path", self.device) != self.device:
            raise Refusal("No balloon device has been activated")
        match command:
            case "qom-set":
                self.polling = arguments["value"]
                return {}
            case "qom-get":
                self._stamp += bool(self.polling and self.driver and self.running)
                idle = max(0, self.size - self.used)
                stats = {"stat-available-memory": idle, "stat-free-memory": MISSING}
                return {"last-update": self._stamp, "stats": stats}
            case "query-balloon":
                return {"actual": self.size}
            case "balloon":
                self.target = min(self.ram, arguments["value"])
                if self.driver and self.running:
                    self.size = max(self.target, self.least)
                self.targets.append(arguments["value"])
                return {}
        raise Refusal(f"The command {command} has not been found")
