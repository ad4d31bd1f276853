"""The quadruple tank's EKF and NMPC on an emulated Cortex-M7. With -s this prints the sizes for the manual."""

import re
from pathlib import Path

import pytest

from estimators import EKF
from flowsheet import export_c
from library.plants import QuadrupleTank
from mpc import NMPC
from support import needs
from support.exported import STRICT, run

BOARD = Path(__file__).parent / "cortex_m7"
TARGET = "-O2 -mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard -ffunction-sections -fdata-sections"
EMULATOR = "qemu-system-arm -M mps2-an500 -display none -monitor none -serial none -semihosting -kernel"


@needs("make", "arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("method", ["rti", pytest.param("sqp", marks=pytest.mark.slow)])
def test_the_self_check_passes_on_a_cortex_m7(method, tmp_path):
    model = QuadrupleTank().compile()
    ekf = EKF(model, 5.0, sensors={"h1": 0.1, "h2": 0.1}, process_noise=dict.fromkeys(model.states, 0.03))
    goal = {"track": {"h1": 1, "h2": 1}, "moves": {"v1": 1, "v2": 1}}
    nmpc = NMPC(model, 5.0, **goal, limits={"v1": (1, 6), "v2": (1, 6), "h4": (None, 2.5)}, horizon=20, method=method)
    export_c(tmp_path, estimator=ekf, controller=nmpc, name="tanks")
    for file in BOARD.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())

    output = run(
        *("make", "check", "CC=arm-none-eabi-gcc", f"CFLAGS={TARGET} -Werror -DTOLERANCE=1e-8", f"RUN={EMULATOR}"),
        "LDFLAGS=start.c -T link.ld -nostartfiles --specs=rdimon.specs -Wl,--gc-sections",
        cwd=tmp_path,
    )
    assert "tanks: passed" in output

    # With no system calls to link against, this also shows that there is no heap and no input or output.
    (tmp_path / "least.c").write_text(
        '#include "tanks.h"\nstatic tanks_instance t;\nvoid _start(void) { tanks_init(&t); for (;;) tanks_step(&t); }\n'
    )
    link = ["least.c", "build/tanks.o", "-lm", "-nostartfiles", "-Wl,--gc-sections", "-o", "least"]
    run("arm-none-eabi-gcc", *STRICT, *TARGET.split(), *link, cwd=tmp_path)
    code, data, zeroed = map(int, run("arm-none-eabi-size", "least", cwd=tmp_path).splitlines()[1].split()[:3])
    stack = int(re.search(r"stack: (\d+)", output)[1])
    print(f"{method}: flash {code + data}, RAM {data + zeroed}, stack {stack};", re.search("tanks: .*", output)[0])
    assert code + data < 256 * 1024
    assert data + zeroed + stack < 256 * 1024
