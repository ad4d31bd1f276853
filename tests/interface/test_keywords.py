"""A misspelt keyword gets the nearest name, whatever public thing it is given to."""

import dataclasses
import functools
import inspect
import pickle
import runpy
from importlib import import_module
from pathlib import Path

import cloudpickle
import pytest

import flowsheet
import library
from estimators import EKF, MHE, Smoother
from flowsheet import Block, DataError, Flowsheet, ModelError, Record, Sensor, Variable, sqrt
from library import BatchReactor, Reaction, Tank
from library.plants import QuadrupleTank
from mpc import NMPC

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE, BLOCKS = (runpy.run_path(str(DOCS / f"generate_{name}.py")) for name in ("reference", "blocks"))
PACKAGES = [import_module(name) for name in ("flowsheet", "library", "library.plants", "estimators", "mpc")]
EXPORTED = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
FUNCTIONS = {name: value for name, value in EXPORTED.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in EXPORTED.items() if isinstance(value, type) and name[-5:] != "Error"}
METHODS = {
    f"{kind.__name__}.{name}": (kind, name)
    for kind in [*CLASSES.values(), *REFERENCE["results"]().values()]
    for name, (_, member) in REFERENCE["members"](kind).items()
    if (inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)) and name != "equations"
}
REQUIRED = BLOCKS["REQUIRED"]


@pytest.fixture(scope="module")
def model():
    return QuadrupleTank().compile()


def refusal(call):
    """The message, once it is seen to point at `call`, a function of one line."""
    with pytest.raises(TypeError) as caught:
        call()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, ModelError) and isinstance(copy, TypeError) and str(copy) == str(caught.value)
    message = str(copy).rpartition("\n")[0]  # without the quoted source
    assert message.endswith(f"{__file__}:{call.__code__.co_firstlineno}")
    return message


def check(function, title, given=None):
    parameters = inspect.signature(function).parameters.values()
    named = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    given = {one.name: None for one in named if one.default is one.empty} if given is None else given
    assert title in refusal(lambda: function(**given, zzzz=1))
    for name in (one.name for one in named if len(one.name) > 1):
        slip = {key: value for key, value in given.items() if key != name} | {name + name[-1]: 1}
        message = refusal(lambda slip=slip: function(**slip))
        assert title in message and f"Did you mean {name!r}" in message


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function(name):
    check(FUNCTIONS[name], f"in {name}()")
    assert pickle.loads(pickle.dumps(FUNCTIONS[name])) is FUNCTIONS[name]


@pytest.mark.parametrize("name", CLASSES)
def test_every_constructor(name):
    kind = CLASSES[name]
    if issubclass(kind, Block):
        assert f"block {name}" in refusal(lambda: kind(**REQUIRED.get(name, {}), zzzz=1))
    else:
        check(kind, f"in {name}()")


@pytest.mark.parametrize("path", METHODS)
def test_every_method(path):
    kind, name = METHODS[path]
    is_static = isinstance(inspect.getattr_static(kind, name), staticmethod)
    check(getattr(object.__new__(kind), name), f"{name if is_static else path}()")


@pytest.mark.parametrize("name", BLOCKS["BLOCKS"])
def test_a_block_suggests_its_options_and_the_keywords_that_exist_only_if_given(name):
    kind, required = getattr(library, name), REQUIRED.get(name, {})
    options = [
        one for one in inspect.signature(kind.__init__).parameters if one not in ("self", "values", "unexpected")
    ]
    for meant in {*options, *required, *(key for variant in BLOCKS["VARIANTS"].get(name, []) for key in variant)}:
        slip = {key: value for key, value in required.items() if key != meant} | {meant + meant[-1]: 1}
        message = refusal(lambda slip=slip: kind(**slip))
        assert f"keyword {meant + meant[-1]!r}" in message and repr(meant) in message.partition("Did you mean")[2]


def test_keywords_that_are_passed_up_keep_the_name_of_what_was_called(model):
    assert "'horizon'?\n  in MHE()" in refusal(lambda: MHE(model, 5, sensors={"h1": 0.1}, horizn=3))
    assert "'sensors'?\n  in Smoother()" in refusal(lambda: Smoother(model, 5, sensrs={"h1": 0.1}))
    assert "'dropout'" in refusal(lambda: dataclasses.replace(Sensor(), drop_out=0.1))
    with pytest.raises(DataError, match="Did you mean 'time_unit'"):
        Record.from_pandas(None, timeunit="s")


def test_a_subclass_answers_for_what_it_is_given_and_for_what_it_writes(model):
    class Mine(EKF):
        def __init__(self, model, *, caution=1, **options):
            super().__init__(model, 5, **options)

    class Wrong(NMPC):
        def __init__(self, model, **options):
            super().__init__(model, 5, horizn=3, **options)

    class Closed(Tank):
        def __init__(self, depth=1):
            super().__init__()

    assert "'caution'?\n  in Mine()" in refusal(lambda: Mine(model, cation=2))
    assert "'sensors'?\n  in Mine()" in refusal(lambda: Mine(model, sensrs={}))
    assert "'depth'" in refusal(lambda: Closed(dept=2))
    assert "'depth'" in refusal(lambda: pickle.loads(cloudpickle.dumps(Closed))(dept=2))
    with pytest.raises(TypeError, match=r"super\(\).__init__\(model, 5, horizn=3"):
        Wrong(model, moves={"v1": 1})


def test_a_decorator_of_the_users_keeps_its_own_keywords():
    def aliased(init):
        return functools.wraps(init)(lambda self, old=1: init(self, new=old))

    class Renamed(Flowsheet):
        @aliased
        def __init__(self, new=1):
            self.count = new

    assert Renamed(old=3).count == 3


def test_other_errors_are_not_disguised(model):
    with pytest.raises(TypeError, match="unexpected keyword argument 'digit'") as caught:
        model.simulate([0, 1], inputs={"v1": lambda t: (lambda digits=0: 3.0)(digit=1)})
    assert not isinstance(caught.value, ModelError)
    with pytest.raises(TypeError, match="missing 1 required keyword-only argument: 'fluid'"):
        BatchReactor(volume=1)
    with pytest.raises(ModelError, match="needs its rate constant `k_reverse`"):
        Reaction("A <=> B", k=1, activation_energy_reverse=1)


def test_a_deferred_function_is_checked_at_once_and_still_pickles():
    plant = Flowsheet()
    plant.x = Variable(4.0)
    assert "in sqrt()" in refusal(lambda: sqrt(y=plant.x))
    plant.root = flowsheet.sqrt(x=plant.x)
    assert "root" in vars(pickle.loads(pickle.dumps(plant)))
