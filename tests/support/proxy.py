"""TCP proxies on loopback: one that can be cut, and one that can lose a COMMIT or its answer."""

import contextlib
import select
import socket
import threading


class Proxy:
    def __init__(self, port):
        self._target, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.refusing = self.silent = False
        """It hangs up on every connection while it is `refusing`, and drops what they send while it is `silent`."""
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, client):
        with client, contextlib.suppress(OSError):
            if not self.refusing:
                with socket.create_connection(("127.0.0.1", self._target)) as server:
                    self._relay(client, server)

    def _relay(self, client, server):
        while not self.refusing:
            for ready in select.select([client, server], [], [], 0.02)[0]:
                if not (data := ready.recv(2**16)):
                    return
                if not self.silent:
                    (server if ready is client else client).sendall(data)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class CommitProxy(Proxy):
    def __init__(self, port):
        self.lose, self.after, self.lost = None, b"", threading.Event()
        """`lose` is "commit" or "answer", for the next transaction that has the bytes `after`. Then it is `refusing`."""
        super().__init__(port)

    def _relay(self, client, server):
        armed = False
        while True:
            for ready in select.select([client, server], [], [])[0]:
                if not (data := ready.recv(2**16)):
                    return
                armed |= bool(self.lose) and ready is client and self.after in data
                if armed and ready is client and b"COMMIT" in data:
                    if self.lose == "answer":
                        server.sendall(data)
                        assert b"COMMIT" in server.recv(2**16)
                    self.lose, self.refusing = None, True
                    self.lost.set()
                    return
                (server if ready is client else client).sendall(data)
