"""The origin: nginx with TLS 1.3 behind the link, serving files of random bytes."""

import os
import subprocess
import time
from itertools import count
from pathlib import Path

from lab import Lab, conf
from slow_link import FAR, NEAR, PORT

ADDRESS = f"{FAR}:{PORT}"


class Origin:
    def __init__(self, lab: Lab, http2: bool) -> None:
        self.certificate = lab.scratch / "certificate.pem"
        self._root = lab.folder("files")
        self._numbers = count()
        key = lab.scratch / "key.pem"
        words = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
            f" -subj /CN=origin -addext subjectAltName=IP:{FAR},DNS:origin"
            " -addext basicConstraints=CA:FALSE"
        ).split()
        words += ["-keyout", str(key), "-out", str(self.certificate)]
        subprocess.run(words, check=True, capture_output=True, timeout=30)
        log = lab.logs / "requests.log"
        log.unlink(missing_ok=True)
        directives = conf(
            "origin.conf",
            listen=f"{NEAR}:{PORT}",
            http2="http2" if http2 else "",
            certificate=self.certificate,
            key=key,
            root=self._root,
            log=log,
        )
        lab.nginx("origin", f"{NEAR}:{PORT}", directives)

    def publish(self, size: int) -> Path:
        """A new object, which no cache has seen, with bytes and a strong ETag of its own."""
        number = next(self._numbers)
        file = self._root / f"{number}.bin"
        file.write_bytes(os.urandom(size))
        modified = time.time() - 86_400 - 1000 * number
        os.utime(file, (modified, modified))
        return file
