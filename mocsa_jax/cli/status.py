"""The command's exit statuses."""

DONE = 0
BAD_INPUT = 2  # As argparse has it.
INTERRUPTED = 130  # As a shell reports Ctrl-C.
