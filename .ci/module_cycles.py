#!/usr/bin/env python3
"""Checks the structure of Rust crates, leaving out their tests. Exits 1 on a finding.

It finds top-level modules that import each other in a circle, and types whose inherent `impl`
blocks are spread over more than two files.
"""

import argparse
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

TEST_PATH = re.compile(r"tests?|fuzzing|simulation")
TEST_MODULE = re.compile(r"#\[cfg\(test\)\]\s*mod \w+ \{")
COMMENT = re.compile(r"//.*")
USE = re.compile(r"^(?:pub(?:\(crate\))? )?use (?:self::|crate::)?(\w+)::([^;]+);", re.MULTILINE)
INHERENT_IMPL = re.compile(r"^impl(?:<[^>]*>)? (\w+)(?:<[^>]*>)? \{", re.MULTILINE)
WORD = re.compile(r"\w+")
LIST_TOKEN = re.compile(r"[{},]|\w+")


class Source:
    """A file's code, without its comments and its tests."""

    def __init__(self, src: Path, path: Path) -> None:
        parts = path.relative_to(src).parts
        self.module = parts[0].removesuffix(".rs")
        self.depth = len(parts) - (path.name == "mod.rs")
        self.code = COMMENT.sub("", TEST_MODULE.split(path.read_text())[0])

    def names_from_root(self) -> Iterator[str]:
        """What it takes from the crate's root, by `crate::` or by as many `super::` as lead there."""
        to_root = rf"\bcrate::|(?<!::)\b{'super::' * self.depth}(?!super)"
        for found in re.finditer(to_root, self.code):
            yield from first_segments(self.code, found.end())

    def types_extended(self) -> set[str]:
        """The types that it has an inherent `impl` of, but does not define."""
        names = INHERENT_IMPL.findall(self.code)
        return {name for name in names if not re.search(rf"\b(struct|enum) {name}\b", self.code)}


def first_segments(code: str, start: int) -> Iterator[str]:
    """The first name of each path at `start`: `a` for `a::b`, and `a`, `c` for `{a::b, c}`."""
    if code[start] != "{":
        if word := WORD.match(code, start):
            yield word[0]
        return
    depth = 0
    previous = ""
    for token in LIST_TOKEN.findall(code, start):
        depth += {"{": 1, "}": -1}.get(token, 0)
        if depth == 0:
            return
        if depth == 1 and previous in ("{", ",") and WORD.match(token):
            yield token
        previous = token


def owners(root: Source, sources: list[Source]) -> dict[str, str]:
    """The module behind each name at the root: a module itself, or what the root re-exports."""
    owner = {source.module: source.module for source in sources}
    for module, imported in USE.findall(root.code):
        if module in owner:
            for name in WORD.findall(imported):
                owner.setdefault(name, module)
    return owner


def imports(root: Source, sources: list[Source]) -> dict[str, set[str]]:
    """The other top-level modules that each one uses."""
    owner = owners(root, sources)
    used: dict[str, set[str]] = {source.module: set() for source in sources}
    for source in sources:
        modules = {owner[name] for name in source.names_from_root() if name in owner}
        used[source.module] |= modules - {source.module}
    return used


def reachable(used: dict[str, set[str]], start: str) -> set[str]:
    seen: set[str] = set()
    pending = [start]
    while pending:
        new = used.get(pending.pop(), set()) - seen
        seen |= new
        pending += new
    return seen


def circles(used: dict[str, set[str]]) -> set[tuple[str, ...]]:
    reach = {module: reachable(used, module) for module in used}
    return {
        tuple(sorted(other for other in reach[module] if module in reach.get(other, ())))
        for module in used
        if module in reach[module]
    }


def spread_types(sources: list[Source]) -> dict[str, int]:
    """The types that are in more than two files, and in how many."""
    files: dict[str, int] = defaultdict(lambda: 1)  # The one that defines it.
    for source in sources:
        for name in source.types_extended():
            files[name] += 1
    return {name: count for name, count in files.items() if count > 2}


def findings(src: Path) -> Iterator[str]:
    root = Source(src, src / ("lib.rs" if (src / "lib.rs").exists() else "main.rs"))
    paths = [path for path in src.rglob("*.rs") if not TEST_PATH.search(str(path.relative_to(src)))]
    sources = [Source(src, path) for path in paths]
    for circle in sorted(circles(imports(root, sources))):
        yield f"{src}: a circle of {len(circle)}: {', '.join(circle)}"
    for name, count in sorted(spread_types(sources).items()):
        yield f"{src}: impl {name} is in {count} files"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", metavar="SRC_FOLDER", nargs="+", type=Path)
    folders: list[Path] = parser.parse_args().folders
    for src in folders:
        if not (src / "lib.rs").exists() and not (src / "main.rs").exists():
            parser.error(f"{src} has neither lib.rs nor main.rs")
    lines = [line for src in folders for line in findings(src)]
    print(*lines, f"{len(lines)} findings", sep="\n")
    return 1 if lines else 0


if __name__ == "__main__":
    sys.exit(main())
