"""A loop that ends early, as a pure function with bounded work, so that it generates plain C."""

import casadi as ca


def until_done(body: ca.Function, most: int) -> ca.Function:
    """Call `body`, (*carried, *known) -> carried, until the first number that it carries is not zero.

    It runs at least once, and at most `most` times, rounded up to a power of two. A function has no loop, but nested
    halves skip all the rest at the cost of one test each.
    """
    blocks = [body]  # of 1, 2, 4, ... calls
    while 2 ** len(blocks) < most:
        blocks.append(_in_turn(blocks[-1], blocks[-1]))
    rest = blocks.pop()
    for block in [*reversed(blocks), body]:
        rest = _in_turn(block, rest)
    return rest


def unless_done(body: ca.Function, arguments: list[ca.MX]) -> list[ca.MX]:
    """What `body` carries after one call, or as it is if that says that it is done."""
    symbols = body.mx_in()
    skip = ca.Function("skip", symbols, symbols[: body.n_out()])
    return ca.Function.if_else("unless_done", skip, body).call([arguments[0][0], *arguments])


def _in_turn(first: ca.Function, second: ca.Function) -> ca.Function:
    arguments = first.mx_in()
    carried = first.call(arguments)
    return ca.Function("in_turn", arguments, unless_done(second, [*carried, *arguments[len(carried) :]]))
