"""Run every benchmark in this folder on whatever device JAX finds, and print one Markdown report.

    python -m experiments.benchmarks [--quick] [--only NAME ...] [--data FOLDER]

The peers come with `pip install ".[benchmarks]"`. A script that fails is reported, and the others still run.
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve()
NEEDS_DATA = "public_problems"
SETS = ("netlib", "maros", "sdplib")

# In a process of its own, so that this one holds no accelerator while the scripts run.
DESCRIBE = """
import jax, os, platform
devices = jax.local_devices()
print(f"JAX {jax.__version__}, {len(devices)} x {devices[0].device_kind}, {os.cpu_count()} {platform.machine()} cores")
"""


def scripts() -> dict[str, Path]:
    """The files here that can be run."""
    return {path.stem: path for path in sorted(HERE.parent.glob("*.py")) if path != HERE and _has_main(path)}


def _has_main(path: Path) -> bool:
    return 'if __name__ == "__main__":' in path.read_text(encoding="utf-8")


def main() -> None:
    found = scripts()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--only", nargs="+", choices=found, default=list(found), help="the scripts to run")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help=f"holds the problem sets {', '.join(SETS)}")
    options = parser.parse_args()
    folders = [options.data / name for name in SETS if (options.data / name).is_dir()] if options.data else []
    if options.data and not folders:
        parser.error(f"--data: {options.data} holds none of {', '.join(SETS)}")
    print("# Benchmarks\n", flush=True)
    subprocess.run([sys.executable, "-c", DESCRIBE], check=True)
    failed = []
    for name in options.only:
        print(f"\n## {name}\n", flush=True)
        if name == NEEDS_DATA and not folders:
            print("Left out: it needs --data.", flush=True)
            continue
        arguments = [*(folders if name == NEEDS_DATA else []), *(["--quick"] if options.quick else [])]
        if code := subprocess.run([sys.executable, "-m", f"{__package__}.{name}", *arguments]).returncode:
            print(f"\nFailed with exit code {code}.", flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
