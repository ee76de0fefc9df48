"""Execute the notebooks, and the Python blocks of the README and the manual.

Each file runs from top to bottom in its own process and temporary folder, and is left as it is.

    python .ci/pages.py [file ...]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FENCE = re.compile(r"(?P<indent> *)(?P<marks>`{3,}|~{3,}) *(?P<language>[^\s`]*)[^`]*")
# Compiling under the page's name makes a traceback quote the page.
PAGE = "import sys; exec(compile(sys.stdin.read(), sys.argv.pop(), 'exec'))"
# With no kernel directories, "python3" is this interpreter, whatever kernels the user has installed.
NOTEBOOK = """
import sys, nbclient, nbformat
from jupyter_client import AsyncKernelManager, kernelspec

manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernelspec.KernelSpecManager(kernel_dirs=[]))
manager.transport = "tcp" if sys.platform == "win32" else "ipc"
nbclient.NotebookClient(nbformat.read(sys.argv[1], 4), km=manager).execute(cleanup_kc=True)
"""


def python_of(page: str) -> str:
    """The page with every line outside its Python blocks left blank, so that the line numbers stay."""
    lines, opened = [], None
    for line in page.split("\n"):
        fence, code = FENCE.fullmatch(line), ""
        if opened is None:
            opened = fence
        elif fence and not fence["language"] and fence["marks"].startswith(opened["marks"]):
            opened = None
        elif opened["language"] == "python":
            code = line.removeprefix(opened["indent"])
        lines.append(code)
    return "\n".join(lines)


def failure(path: Path, limit: float) -> str | None:
    """Run a page or a notebook, and return what went wrong, if anything did."""
    notebook = path.suffix == ".ipynb"
    with tempfile.TemporaryDirectory() as folder:
        try:
            done = subprocess.run(
                [sys.executable, "-c", NOTEBOOK if notebook else PAGE, str(path)],
                input="" if notebook else python_of(path.read_text(encoding="utf-8")),
                cwd=folder,
                env=os.environ
                | {"MPLBACKEND": "module://matplotlib_inline.backend_inline" if notebook else "agg", "PYTHONUTF8": "1"},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
                timeout=limit,
            )
        except subprocess.TimeoutExpired:
            return f"Not finished after {limit:g} s."
    return f"{done.stdout}Exit status {done.returncode}." if done.returncode else None


def main() -> int:
    """Run every file, even after a failure, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="pages and notebooks; all of them by default")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each file (default: 300)")
    options = parser.parse_args()
    everything = [
        path for glob in ("README.md", "docs/**/*.md", "notebooks/*.ipynb") for path in sorted(ROOT.glob(glob))
    ]
    for path in options.files:
        if not path.is_file() or path.suffix not in (".md", ".ipynb"):
            parser.error(f"{path}: expected a .md or .ipynb file that exists")

    def passes(path: Path) -> bool:
        start, message = time.perf_counter(), failure(path.resolve(), options.limit)
        line = f"{'FAILED' if message else 'ok':6}{time.perf_counter() - start:4.0f} s  {os.path.relpath(path)}"
        print(f"{line}\n{message}" if message else line, flush=True)
        return not message

    paths = options.files or everything
    paths = [path for path in paths if path.suffix != ".md" or python_of(path.read_text(encoding="utf-8")).strip()]
    with ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(passes, paths))))


if __name__ == "__main__":
    sys.exit(main())
