"""Random hierarchies whose answers follow from one rule: the outermost modifier wins."""

from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pyfmi_ctl.modelica.terms import substitute


def parameters(model):
    values = {variable: variable.binding for variable in model.variables}
    for _ in range(8):
        values = {variable: substitute(value, values) for variable, value in values.items()}
    return {variable.name: value for variable, value in values.items()}


def spelled(path, value, rng):
    """a.b.k=1 or a(b(k=1)), or a mix. Each of `path` is a name, and whether `each` stands before it."""
    (name, each), *rest = path
    if not rest:
        return f"{'each ' * each}{name}={value}"
    inner = spelled(rest, value, rng)
    return "each " * each + (f"{name}.{inner}" if not rest[0][1] and rng.random() < 0.5 else f"{name}({inner})")


def modify(values, size, owner, rng):
    """Modifiers for `size` elements of a class, and the values that the elements then have.

    A path is a tuple of names, each with its position or None. Each modifier adds a constant of the class that it is
    written in, whose value is `owner`.
    """
    values = {(at, *path): x for at in (range(size) if size else [None]) for path, x in values.items()}
    targets = sorted({tuple(name for name, _ in path[1:]) for path in values})
    texts = []
    for names in rng.sample(targets, rng.randint(0, 2)):
        paths = [path for path in values if tuple(name for name, _ in path[1:]) == names]
        positions = {path: (path[0], *(at for _, at in path[1:-1])) for path in paths}
        last = positions[paths[-1]]
        each = [at is not None and rng.random() < 0.4 for at in last]
        split = [level for level, at in enumerate(last) if at is not None and not each[level]]
        shape = [last[level] + 1 for level in split]
        table = np.reshape([rng.randrange(100) for _ in product(*map(range, shape))], shape)
        for path in paths:
            values[path] = table[tuple(positions[path][level] for level in split)] + owner
        literal = str(table.tolist()).replace("[", "{").replace("]", "}")
        texts.append(spelled(list(zip(names, each, strict=True)), f"{literal} .+ s{owner}", rng))
    return f"({', '.join(texts)})", values


@settings(max_examples=100)
@given(st.randoms(use_true_random=True))
def test_inheritance_and_modifiers_over_arrays(flat, rng):
    classes = [{(("k", None),): 1, (("j", None),): 2}]
    lines = ["model C0 parameter Real k = 1, j = 2; end C0;"]
    for number in range(1, 5):
        # Each class hides the package's constants with one of its own, so a modifier read elsewhere differs.
        owner, values, parts = 1000 * number, {}, []
        text, inherited = modify(classes[base := rng.randrange(number)], 0, owner, rng)
        if rng.random() < 0.6:
            values |= {path[1:]: x for path, x in inherited.items()}
            parts.append(f"extends C{base}{text};")
        for name in [f"a{number}", f"b{number}"][: rng.randint(1, 2)]:
            of, size = rng.randrange(number), rng.choice([0, 1, 2, 2])
            text, inner = modify(classes[of], size, owner, rng)
            values |= {((name, path[0]), *path[1:]): x for path, x in inner.items()}
            parts.append(f"C{of} {name}{f'[{size}]' * bool(size)}{text};")
        classes.append(values)
        lines.append(f"model C{number} constant Real s{owner} = {owner}; {' '.join(parts)} end C{number};")
    decoys = ", ".join(f"s{1000 * number} = -1" for number in range(1, 5))
    model = flat("\n".join(["package P", f"constant Real {decoys};", *lines, "model M = C4; end P;"]))
    expected = {
        ".".join(name if at is None else f"{name}[{at + 1}]" for name, at in path): x for path, x in classes[-1].items()
    }
    assert {name: x for name, x in parameters(model).items() if name[-1] in "kj"} == approx(expected)
    assert not model.warnings


DEFAULTS = [{"k": 10 * n + 1, "j": 10 * n + 2, "kind": n} for n in range(3)]


@settings(max_examples=100)
@given(st.randoms(use_true_random=True), st.sampled_from(["component", "model", "package"]))
def test_chains_of_redeclarations(flat, rng, kind):
    """Section 7.3.2: a redeclaration keeps the modifiers of the constraining type, and drops the last one's own."""

    def modifiers():
        values = {name: rng.randrange(100, 1000) for name in rng.sample("kj", rng.randint(0, 2))}
        return f"({', '.join(f'{name}={x}' for name, x in values.items())})", values

    def declaration():
        chosen, (text, own), (bound, constraining) = rng.randrange(3), modifiers(), modifiers()
        head = f"V{chosen} x{text}" if kind == "component" else f"{kind} x = V{chosen}{text}"
        if rng.random() < 0.5:
            return f"replaceable {head}", chosen, own, None
        return f"replaceable {head} constrainedby Base{bound}", chosen, own, constraining

    word = "package" if kind == "package" else "model"
    lines = [f"{word} Base {'constant' if kind == 'package' else 'parameter'} Real k, j, kind; end Base;"]
    lines += [f"{word} V{n} extends Base(k={x['k']}, j={x['j']}, kind={n}); end V{n};" for n, x in enumerate(DEFAULTS)]
    text, chosen, own, constraining = declaration()
    lasting = own if constraining is None else constraining
    now = lasting | own
    seen = "x part;" * (kind == "model") + "parameter Real y[3] = {_.k, _.j, _.kind};"
    lines.append(f"model H0 {text}; {seen.replace('_', 'part' if kind == 'model' else 'x')} end H0;")
    for level in range(1, 5):
        if rng.random() < 0.4:
            text, values = modifiers()
            lasting, now, body = lasting | values, now | values, f"extends H{level - 1}(x{text});"
        else:
            text, chosen, own, constraining = declaration()
            lasting = lasting | (constraining or {})
            now = lasting | own
            body = rng.choice([f"extends H{level - 1}(redeclare {text});", f"extends H{level - 1}; redeclare {text};"])
        lines.append(f"model H{level} {body} end H{level};")
    found = parameters(flat("\n".join(["package P", *lines, "model M H4 h; H0 untouched; end M; end P;"])))
    assert [found[f"h.y[{n}]"] for n in (1, 2, 3)] == list((DEFAULTS[chosen] | now).values())
