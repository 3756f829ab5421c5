"""Getting a file from an address that the user asked for."""

from __future__ import annotations

import time

from ..errors import InputError

_PAUSE = 1.0
"""Seconds before the second attempt. Each later pause is twice as long."""
_LONGEST_PAUSE = 30.0
_SLOWEST = 2000
"""Bytes a second. A server that only drips would never run into the time-out."""
_PASSING = (408, 425, 429, 500, 502, 503, 504)
"""The HTTP statuses of faults that may be gone a moment later."""


def download(url: str, most: int, timeout: float, retries: int, remedy: str) -> bytes:
    """The content at `url`, of at most `most` bytes. Faults that may pass are tried again."""
    import http.client
    import ssl
    import urllib.error

    attempts = 0
    while True:
        attempts += 1
        pause = _PAUSE * 2 ** min(attempts - 1, 10)
        try:
            return _get(url, most, timeout)
        except urllib.error.HTTPError as error:
            cause, passing = f"{error.code} {error.reason}", error.code in _PASSING
            wish = error.headers.get("Retry-After", "")
            pause = max(pause, int(wish) if wish.isdecimal() else 0)
            error.close()
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = error.reason if isinstance(error, urllib.error.URLError) else error
            lasting = (ValueError, http.client.InvalidURL, ssl.SSLCertVerificationError, str)
            passing = not isinstance(reason, lasting) and not url.lower().startswith("file:")
            timed_out = isinstance(reason, TimeoutError)
            cause = f"it timed out after {timeout:g} s" if timed_out else str(reason)
        if not passing or attempts > retries:
            tried = f" in {attempts} attempts" if attempts > 1 else ""
            raise InputError(f"Cannot download {url}{tried}: {cause}. {remedy}")
        time.sleep(min(pause, _LONGEST_PAUSE))


def _get(url: str, most: int, timeout: float) -> bytes:
    import urllib.request

    if not url.lower().startswith(("http://", "https://", "file://")):
        raise ValueError("the address must start with https://, http:// or file://")
    request = urllib.request.Request(url, headers={"User-Agent": "spdesampler"})
    data = bytearray()
    with urllib.request.urlopen(request, timeout=timeout) as response:
        announced = int(response.headers.get("Content-Length") or 0)
        since, before = time.monotonic(), 0
        while block := response.read1(2**20):
            data += block
            if max(len(data), announced) > most:
                raise ValueError("it is far larger than the data set")
            if (seconds := time.monotonic() - since) > timeout:
                if len(data) - before < _SLOWEST * seconds:
                    raise TimeoutError
                since, before = time.monotonic(), len(data)
    if len(data) < announced:
        raise ConnectionError(f"the connection closed after {len(data):,} of {announced:,} bytes")
    # Without an announced length, only the archive's own directory shows that it is whole.
    if not announced and data.startswith(b"PK") and b"PK\5\6" not in data[-(2**16 + 22) :]:
        raise ConnectionError(f"the connection closed after {len(data):,} bytes")
    return bytes(data)
