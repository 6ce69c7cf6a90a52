"""The scatterers of the rig's recipe. On a worker each call waits for a ticket, so the rig sets the pace."""

import time
from contextlib import suppress
from pathlib import Path

TICKETS = Path("/tickets")  # mounted in the workers only


def points(rng, box):
    while TICKETS.exists() and not (TICKETS / "unlimited").exists() and not _take_ticket():
        time.sleep(0.1)
    return rng.uniform(*box, (5, 3)), rng.normal(size=5)


def _take_ticket():
    for ticket in TICKETS.glob("ticket-*"):
        with suppress(FileNotFoundError):  # another worker took it
            ticket.unlink()
            return True
    return False
