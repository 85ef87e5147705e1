"""Runs a real ClickHouse server from the `chdb-core` wheel. The demo and the tests share it.

    launcher.py install       put the wheel into the user's cache, unless it is there
    launcher.py serve FOLDER  serve FOLDER/config.xml until standard input closes

The wheel holds `clickhouse-local`, which opens ClickHouse's own HTTP and native handlers on request.
"""

import fcntl
import importlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

VERSION = "26.11.1"


def install() -> Path:
    """Return the folder to import the engine from."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "preagg"
    site = cache / f"chdb-core-{VERSION}"
    if not site.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / "install.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not site.is_dir():
                download(site)
    return site


def download(site: Path) -> None:
    if sys.version_info < (3, 9):  # noqa: UP036
        sys.exit("The embedded ClickHouse needs Python 3.9 or later as `python3`.")
    if importlib.util.find_spec("pip") is None:
        sys.exit("The embedded ClickHouse is installed with pip, which is missing: `apt install python3-pip`.")
    print(f"Installing ClickHouse (chdb-core {VERSION}) into {site}. This happens once.", file=sys.stderr)
    # An install that is cut short must not look finished.
    partial = site.with_name("partial")
    shutil.rmtree(partial, ignore_errors=True)
    quiet = {"PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_ROOT_USER_ACTION": "ignore"}
    options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--target={partial}"]
    command = [sys.executable, "-m", "pip", "install", *options, f"chdb-core=={VERSION}"]
    if subprocess.run(command, env={**os.environ, **quiet}, stdout=sys.stderr, check=False).returncode:
        sys.exit("pip could not install chdb-core. It needs PyPI, and Linux or macOS on x86-64 or ARM64.")
    partial.rename(site)


def end_with_standard_input() -> None:
    """Leave no server behind, however its owner ends. A process watches, as the engine may hold the GIL."""
    server = os.getpid()
    if os.fork() == 0:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.stdin.buffer.read()
        if os.getppid() == server:
            os.kill(server, signal.SIGKILL)
        os._exit(0)


def serve(folder: Path) -> None:
    sys.path.insert(0, str(install()))
    end_with_standard_input()
    # Importing the package starts an engine of its own, which must not see our configuration.
    os.chdir("/")
    engine = importlib.import_module("chdb._chdb")
    os.chdir(folder)
    script = [
        "SYSTEM START LISTEN TCP",
        "SYSTEM START LISTEN HTTP",
        # The handlers last as long as the script does.
        "SELECT sum(sleepEachRow(2)) FROM system.numbers SETTINGS max_block_size = 1",
    ]
    sys.exit(engine.query(";".join(script), "TabSeparated", path=str(folder / "data")).error_message())


if __name__ == "__main__":
    if sys.argv[1:] == ["install"]:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        install()
    elif len(sys.argv) == 3 and sys.argv[1] == "serve":
        serve(Path(sys.argv[2]).resolve())
    else:
        sys.exit(__doc__)
