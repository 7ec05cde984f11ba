"""`revshare`, in a process whose every attempt to write a file fails as on a read-only filesystem."""

import errno
import os
import sys
from pathlib import Path


def refuse_writes(event, arguments):
    is_write = event == "open" and not isinstance(arguments[0], int) and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (is_write and arguments[0] != os.devnull) or (event == "os.mkdir" and not Path(arguments[0]).is_dir()):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), arguments[0])


if __name__ == "__main__":
    sys.addaudithook(refuse_writes)
    from stream_app.cli.main import main

    main()
