"""The `nysstream` command."""

import os
import signal
import subprocess
import sys

from .command import binary


def main() -> None:
    words = [binary(), *sys.argv[1:]]
    if os.name == "posix":
        os.execv(words[0], words)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the console sends Ctrl-C to the command too
    sys.exit(subprocess.call(words))


if __name__ == "__main__":
    main()
