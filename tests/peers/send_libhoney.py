"""Sends a counter that jumps, with Honeycomb's own client. Usage: send_libhoney.py URL"""

import sys
from datetime import UTC, datetime, timedelta

import libhoney


def main(url: str) -> None:
    client = libhoney.Client(writekey="any", dataset="App", api_host=url)
    # Ahead of the clock, so that the jump is still to come however slow this machine is.
    start = datetime.now(UTC).replace(tzinfo=None)
    for second in range(8):
        event = client.new_event({"queue": {"depth": 60 if second < 4 else 240}, "host": "größe <b>"})
        event.created_at = start + timedelta(seconds=second)
        event.send()
    client.close()
    statuses = [response["status_code"] for response in iter(client.responses().get, None)]
    assert statuses == [202] * 8, statuses


if __name__ == "__main__":
    main(sys.argv[1])
