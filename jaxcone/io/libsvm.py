"""LIBSVM's sparse points: `label index:value ...`.

scikit-learn's reader does not serve: it is an extra, and its errors name no line.
"""

import numpy as np

from jaxcone.io.assemble import Entries
from jaxcone.io.source import Source, quote


def read_libsvm(source: Source) -> tuple[np.ndarray, np.ndarray | None]:
    """Read the points and their labels. Indices count from 1, or from 0 if that index occurs."""
    entries = Entries()
    labels: list[float] = []
    count = width = 0
    for line in source.lines():
        words = line.partition("#")[0].split()
        if not words:
            continue
        labelled = ":" not in words[0]
        if count and labelled != bool(labels):
            raise source.error("some lines have a label and others have none")
        if labelled:
            labels.append(source.number(words[0]))
        for word in words[labelled:]:
            index, colon, value = word.partition(":")
            if not colon:
                raise source.error(f"got {quote(word)}, expected index:value")
            if index.lower() != "qid":
                column = source.integer(index, "the index")
                width = max(width, column + 1)
                source.reserve(8 * (count + 1) * width)
                entries.add(count, column, source.number(value), source.line)
        count += 1
    if not width:
        raise source.error("the file has no index:value pair", 0)
    source.reserve(8 * count * width)
    matrix = entries.matrix(source, (count, width))
    return matrix[:, min(1, min(entries.columns)) :].toarray(), np.array(labels) if labels else None
