"""Run the experiments of every paper, or of those named, and write their tables and figures.

    python -m experiments.papers [--quick] [--out results] [paper ...]

Each is also a module with options of its own: python -m experiments.papers.zheng --help
"""

import importlib

from experiments.papers.common import parse, parser_for, progress

PAPERS = ("soheili_pena", "ramdas_pena", "smooth_on_cones", "li_terlaky", "belloni_freund_vempala", "zheng")


def main(arguments: list[str] | None = None) -> None:
    """Run each script with the shared options."""
    parser = parser_for(__doc__, "the small sizes that the tests run")
    parser.add_argument("papers", nargs="*", metavar="paper", help="any of " + ", ".join(PAPERS))
    options = parse(parser, arguments)
    if unknown := [name for name in options.papers if name not in PAPERS]:
        parser.error(f"paper: got {unknown[0]!r}, expected any of {', '.join(PAPERS)}")
    names = options.papers or PAPERS
    for place, name in enumerate(names, 1):
        progress(f"[{place}/{len(names)}] {name}")
        script = importlib.import_module(f"experiments.papers.{name}")
        script.main([f"--out={options.out}", *(["--quick"] if options.quick else [])])


if __name__ == "__main__":
    main()
