"""What one call of a compiled GPU program launches, read from its text."""

import re
from collections import Counter

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "add-dependency", "async-done", "copy-done", "partition-id"}
_OPERATION = re.compile(r"^\s+(?:ROOT )?\S+ = .*?[\])}] ([a-z-]+)\(")


def computations(text: str) -> dict[str, list[tuple[str, str]]]:
    """The (operation, line) pairs of each computation; the entry's name is "ENTRY"."""
    found: dict[str, list[tuple[str, str]]] = {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            body = found.setdefault(line.split()[0].lstrip("%"), [])
        elif match := _OPERATION.match(line):
            body.append((match[1], line))
    return found


def launches(text: str) -> Counter:
    """Kernels and copies, and waits for the host.

    A branch waits once and counts as its dearer side. A loop of unknown length waits on every
    pass; it counts as one pass here, and under "open loops".
    """
    bodies = computations(text)

    def callee(key: str, line: str) -> Counter:
        return count(re.search(rf"{key}=%?([\w.-]+)", line)[1])

    def count(name: str) -> Counter:
        total: Counter = Counter()
        for operation, line in bodies[name]:
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
                passes = int(known[1]) if known else 1
                total.update({key: n * passes for key, n in callee("body", line).items()})
                total.update({} if known else {"waits": 2, "open loops": 1})
            elif operation == "conditional":
                sides = re.findall(r"%([\w.-]+)", line.split("_computation", 1)[1])
                total += max((count(s) for s in sides if s in bodies), key=lambda c: c["kernels"])
                total["waits"] += 1
            elif operation == "call":
                total += callee("to_apply", line)
            elif operation not in _FREE:
                total["kernels"] += 1
        return total

    return count("ENTRY")


def rounded_products(text: str) -> int:
    """The float32 matrix products and convolutions, but not solves, that are free to use TF32."""
    products = [
        line
        for body in computations(text).values()
        for operation, line in body
        if operation in ("dot", "convolution")
        or re.search(r"__cublas\$(?!tri)|__cudnn\$conv", line)
    ]
    exact = r"highest\W+highest|dot_f32_f32_f32"
    return sum("f32[" in line and not re.search(exact, line, re.I) for line in products)
