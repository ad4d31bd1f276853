"""A program in which a scratch slot can be read before it is written does not build."""

import pytest

from flowsheet.program.operations import repeat, when
from flowsheet.program.program import Program
from flowsheet.program.quadratic import QP


class Parts:
    def __init__(self):
        self.program = program = Program()
        x, flag, work = program.declare("x", "memory", 1.0), program.scratch("flag"), program.scratch("work")
        self.flag, self.write, self.read = flag, program.assign("write", {work: x}), program.assign("read", {x: work})
        self.test, self.set = program.assign("test", {flag: x > 0}), program.assign("set", {flag: 1})
        self.count = program.assign("count", {work: work + 1})
        self.qp = QP(program, "qp", 1, 0)
        self.pose = program.pose("pose", {self.qp.gradient: x})


@pytest.mark.parametrize(
    ("slot", "operations"),
    [
        ("work", lambda p: [p.read, p.write]),
        ("work", lambda p: [p.count]),
        ("flag", lambda p: [when(p.flag, p.write)]),
        ("work", lambda p: [p.test, when(p.flag, p.write), p.read]),
        ("work", lambda p: [p.set, repeat(p.flag, 3, p.read, p.write)]),
        ("work", lambda p: [p.set, p.test, when(p.flag, p.write), p.read]),
        ("work", lambda p: [p.set, when(p.flag, p.test), when(p.flag, p.write), p.read]),
        ("qp_gradient", lambda p: [p.qp.solve, p.pose]),
    ],
)
def test_an_early_read_is_refused(slot, operations):
    parts = Parts()
    with pytest.raises(ValueError, match=f"can read {slot} before it is written"):
        parts.program.routine("step", operations(parts))


def test_what_is_sure_to_be_written_or_is_kept_may_be_read():
    p = Parts()
    p.program.routine("loop", [p.set, repeat(p.flag, 3, p.write, p.test), p.read, p.pose, p.qp.solve])
    p.program.keep([p.write])
    p.program.routine("later", [p.read])
    assert list(p.program.routines) == ["loop", "later"]
