"""Count what a compiled XLA program does, from its text."""

import re
from collections.abc import Iterator
from typing import Any

_KERNEL = re.compile(r" (fusion|custom-call|copy|sort|scatter)\(")


class Program:
    """The computations of an HLO module, each as a list of instructions."""

    def __init__(self, text: str, memory: Any = None) -> None:
        self.text, self.memory = text, memory
        blocks = re.findall(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
        self.computations = {name: body.splitlines() for _, name, body in blocks}
        (self.entry,) = (name for entry, name, _ in blocks if entry)

    def executed(self, name: str | None = None) -> Iterator[str]:
        """The instructions that run when each condition is false, with each loop's body once."""
        for line in self.computations[name or self.entry]:
            yield line
            if " fusion(" in line:
                continue
            pattern = (
                r"(?:body=|false_computation=|branch_computations=\{| call\(.*to_apply=)%([\w.-]+)"
            )
            if callee := re.search(pattern, line):
                yield from self.executed(callee[1])

    def loop_carrying(self, shape: str) -> str:
        """The body of the one loop whose state has an array of this `shape`, such as "f32[5]"."""
        (loop,) = (a for a in self.executed() if " while(" in a and shape in a.split(" while(")[0])
        return re.findall(r"body=%([\w.-]+)", loop)[0]

    def kernels(self, name: str | None = None) -> int:
        return sum(bool(_KERNEL.search(line)) for line in self.executed(name))

    def waits(self, name: str | None = None) -> int:
        """The conditionals and the loops of unknown length. For each, a GPU waits for the host."""
        return sum(
            " conditional(" in line or (" while(" in line and "known_trip_count" not in line)
            for line in self.executed(name)
        )

    def trip_counts(self) -> list[int]:
        """Of the executed loops whose length is known."""
        found = (re.search(r'"known_trip_count":\{"n":"(\d+)"', a) for a in self.executed())
        return [int(match[1]) for match in found if match]

    def products(self) -> list[str]:
        """The matrix products, whether XLA generates them or calls cuBLAS.

        A triangular solve calls cuBLAS too, but is no product, and has no precision to set.
        """
        product = r" dot\(|__cublas(?!\$triangularSolve)"
        return [a for a in self.text.splitlines() if re.search(product, a)]
