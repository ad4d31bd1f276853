"""Small plants for export, and ways to build and drive the C."""

import subprocess
from functools import cache

from flowsheet import Block, Input, Parameter, Variable, der, exp, sqrt

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class Tanks(Block):
    k = Parameter(3.1, description="Outlet constant")
    pump = Input(9.0, "cm^3/s", min=4, max=14)
    leak = Input(0.0)
    upper = Variable(8.0, "cm", min=0)
    lower = Variable(8.0, "cm", min=0)
    flow = Variable(8.0)

    def outflow(self):
        return self.flow == self.k * sqrt(self.upper)

    def equations(self):
        yield self.outflow()
        yield 28 * der(self.upper) == self.pump - self.flow
        yield 28 * der(self.lower) == self.flow - self.k * sqrt(self.lower) - self.leak


class ImplicitTanks(Tanks):
    def outflow(self):
        return self.flow**2 + exp(self.flow / 4) == self.k**2 * self.upper


@cache
def tanks(kind="ode"):
    return {"ode": Tanks, "dae": ImplicitTanks}[kind]().compile()


def run(*command, cwd=None):
    """The output of a command that must succeed."""
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout + done.stderr


def run_c(folder, name, statements):
    """The numbers that `statements` pass to SHOW, in a program where `t` is a new instance."""
    (folder / "mine.c").write_text(
        f'#include <math.h>\n#include <stdio.h>\n#include "{name}.h"\n#define SHOW(x) printf("%.17g\\n", (double)(x))\n'
        f"int main(void) {{ static {name}_instance t; {name}_init(&t); {statements} return 0; }}\n"
    )
    run("cc", *STRICT, "mine.c", f"{name}.c", "-lm", "-o", "mine", cwd=folder)
    return [float(line) for line in run("./mine", cwd=folder).split()]
