"""What one call of a compiled GPU program launches, read from its text."""

import re
from collections import Counter
from collections.abc import Container, Mapping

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


def launches(
    text: str, calls: int = 1, passes: Mapping[str, int] = {}, buffered: Container[str] = ()
) -> Counter:
    """Kernels and copies, and waits for the host, in so many `calls`.

    A branch waits once and counts as its dearer side. A loop of unknown length waits whenever it
    asks whether to go on. `passes` has the total of each such loop, by the name of the scope around
    it. Any other counts as one pass each time, and under "open loops". The kernels whose names
    are among the `buffered` also count under that word.
    """
    bodies = computations(text)

    def callee(key: str, line: str, times: int) -> Counter:
        return count(re.search(rf"{key}=%?([\w.-]+)", line)[1], times)

    def loop(line: str, times: int) -> Counter:
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
            return callee("body", line, times * int(known[1]))
        scope = re.search(r'(\w+)\)*/while"', line)
        is_counted = scope is not None and scope[1] in passes
        total = passes[scope[1]] if is_counted else times
        asking = Counter({"waits": times + total, "open loops": int(not is_counted)})
        return callee("body", line, total) + callee("condition", line, times + total) + asking

    def count(name: str, times: int) -> Counter:
        total: Counter = Counter()
        for operation, line in bodies[name]:
            if operation == "while":
                total += loop(line, times)
            elif operation == "conditional":
                names = re.findall(r"%([\w.-]+)", line.split("_computation", 1)[1])
                sides = (count(side, times) for side in names if side in bodies)
                total += max(sides, key=lambda side: side["kernels"]) + Counter(waits=times)
            elif operation == "call":
                total += callee("to_apply", line, times)
            elif operation not in _FREE:
                total["kernels"] += times
                total["buffered"] += times * (re.search(r"([\w.-]+) = ", line)[1] in buffered)
        return total

    return count("ENTRY", calls)


def in_command_buffers(sequence: str, metadata: str) -> set[str]:
    """The names of the kernels that XLA records in CUDA graphs, from its dumps of the thunks."""
    named = re.findall(r'profile_annotation: "([^"]+)"\s+thunk_id: (\d+)', metadata)
    names, found = {int(number): name for name, number in named}, set()
    depth_of_buffer = None
    for indent, number, kind in re.findall(r"^( *)(\d+): (\w+)", sequence, re.MULTILINE):
        if depth_of_buffer is not None and len(indent) > depth_of_buffer:
            found.add(names.get(int(number)))
        else:
            depth_of_buffer = len(indent) if kind == "kCommandBuffer" else None
    return found - {None}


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
