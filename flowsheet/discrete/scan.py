"""Run a function along a horizon, in short code."""

import casadi as ca

_LONGEST_WRITTEN_OUT = 12  # calls


def scan(stage: ca.Function, carried: ca.MX, *columns: ca.MX, count: int) -> list[ca.MX]:
    """Call `stage`, (carried, *columns) -> (carried, *results), `count` times.

    Each of `columns` has a column for each call, or one for all. The results are the last carried value and the
    other outputs side by side. Unlike `mapaccum`, this does not store the carried value of every call.
    """
    if not stage.numel_in(0):
        shared = [True, *(column.size2() == 1 for column in columns)]
        return stage.map(count, shared, [True] + [False] * (stage.n_out() - 1)).call([carried, *columns])
    group = 1 if count <= _LONGEST_WRITTEN_OUT else round(count**0.5)
    lengths = [group] * (count // group) + [1] * (count % group)
    functions = {1: stage}
    if group > 1:
        first = ca.MX.sym("carried", *carried.shape)
        symbols = [ca.MX.sym("column", column.size1(), group if column.size2() > 1 else 1) for column in columns]
        functions[group] = ca.Function(
            f"{stage.name()}_{group}", [first, *symbols], scan(stage, first, *symbols, count=group)
        )
    edges = [sum(lengths[:index]) for index in range(len(lengths) + 1)]
    pieces = [ca.horzsplit(column, edges) if column.size2() > 1 else [column] * len(lengths) for column in columns]
    results = []
    for length, *arguments in zip(lengths, *pieces, strict=True):
        carried, *outputs = functions[length].call([carried, *arguments])
        results.append(outputs)
    return [carried, *(ca.horzcat(*outputs) for outputs in zip(*results, strict=True))]
