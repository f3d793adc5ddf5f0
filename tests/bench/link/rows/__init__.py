"""Every row. In each, all subjects get the same client, the same warm-up and the same steps."""

from rows import basics, faults, sharing, video

HEADLINE = [*basics.ROWS, faults.DROP]
ROWS = {row.name: row for row in (*HEADLINE, *sharing.ROWS, *faults.ROWS, *video.ROWS)}
