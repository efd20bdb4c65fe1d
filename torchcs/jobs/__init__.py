"""Work on files: finding them, batching them, and sharing them among processes."""

BATCH_SIZE = 16  # here, so that `--help` can show it without loading torch
