import ast
from collections import Counter
from pathlib import Path

import jaxcone as jc


def test_no_two_classes_of_the_library_share_a_name():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in Path(jc.__file__).parent.rglob("*.py")]
    names = Counter(node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
