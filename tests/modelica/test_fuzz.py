"""Any text gives a model or a clear error."""

import re

from hypothesis import given, settings
from hypothesis import strategies as st

import pyfmi_ctl as fc

MODELS = [
    """package P type E = enumeration(a, b); type L = Real(unit="m", min=0); record R parameter Integer n = 2;
    Real v[n]; end R;
    function f input Real x[:]; input Integer n = 2; output Real y = 0; output R r(n=2); protected Real t[2] = {1, 2};
    algorithm for i in 1:n loop if x[i] > 0 then y := y + t[i]; else break; end if; end for; r.v := t;
    while y > 9 loop y := y/2; end while; assert(y >= 0, "y" + String(y)); end f;
    model M parameter E e = E.b; constant Real c = f({1, 2}); parameter Real A[2, :] = [1, 2; 3, 4]; R r, q(v=A*r.v);
    L x[E](each start=1, each fixed=true); Real y, z = if e == E.a then sum(A[i, end] for i in 1:2) else max(x);
    equation (y, r) = f(A[:, 1]*time, n=1); der(x) = -cat(1, {x[e]}, fill(c, size(A, 1) - 1)); end M; end P;""",
    """package P connector C Real p; flow Real m; stream Real h; end C; expandable connector B end B;
    connector O = output Real; partial package F constant Real d = 1; replaceable model S Real t = d; end S; end F;
    package W extends F(d=2); redeclare model extends S(t=3) Real u = t; end S; end W;
    model V replaceable package X = F constrainedby F; X.S s; outer Real g; C c; O o = inStream(c.h) + cardinality(c);
    equation c.p = g + c.m; c.h = s.t; end V;
    model M import P.W; inner Real g = 1; parameter Boolean on = true; B b;
    V v[2](redeclare each package X = W), w if on;
    equation for i in 1:2 loop connect(v[i].c, w.c); end for; connect(v[1].o, b.level); end M; end P;""",
    """model M input Real u(start=1); discrete Real d; Integer n(start=0); Boolean b = u > 1 and not x < 0;
    Real x, a[2];
    parameter String s = getInstanceName(); initial equation x = 1; equation der(x) = noEvent(abs(u))^2;
    when {sample(0, 1), initial()} then d = pre(d) + 1; elsewhen edge(b) then d = 0; reinit(x, 0); end when;
    algorithm when change(b) then n := mod(n + 1, 3); end when; a := zeros(2); if b then a[n] := integer(x); end if;
    annotation(experiment(StopTime=2*3), uses(L(version="1"))); end M;""",
]  # fmt: skip
TOKENS = [re.findall(r'"[^"]*"|\w+|:=|[<>=]=|\S', text) for text in MODELS]
WORDS = sorted({word for tokens in TOKENS for word in tokens} | {"-1", "0", "1e308", "0.5", "'q'", '"', "/*", "break"})


def is_read_or_refused(flat, text):
    try:
        return flat(text).name.endswith("M")
    except fc.Error as error:
        return "M.mo" in str(error)


def test_the_models_are_sound_to_begin_with(flat):
    for text in MODELS:
        equations, unknowns = flat(text).balance()
        assert equations == unknowns > 0


@settings(max_examples=400)
@given(st.randoms(use_true_random=True))
def test_mutated_models(flat, rng):
    tokens = list(original := rng.choice(TOKENS))
    for _ in range(rng.choice([1, 1, 2, 3])):
        at = rng.randrange(len(tokens))
        alike = [word for word in (*original, *WORDS) if word.isalnum() == tokens[at].isalnum()]
        start = rng.randrange(len(original))
        changes = [[], [rng.choice(alike)], [rng.choice(alike)], [rng.choice(WORDS), tokens[at]], original[start:][:3]]
        tokens[at : at + 1] = rng.choice(changes)
    assert is_read_or_refused(flat, " ".join(tokens))


@settings(max_examples=200)
@given(
    st.text() | st.lists(st.sampled_from(WORDS)).map(" ".join), st.sampled_from(["{}", "model M Real y = {}; end M;"])
)
def test_any_text(flat, text, frame):
    assert is_read_or_refused(flat, frame.replace("{}", text))
