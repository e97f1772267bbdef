"""A model declares its state, and a block what it moves. test_devices.py holds every model to that."""

import pytest
import torch

from bayes_epi.engine.block import Block, Scoped, Step
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.schema import Variable, check_state, renamed, scoped
from bayes_epi.engine.target import Quantity, Target
from bayes_epi.toolkit import sample

SCHEMA = (Variable("x", "site effect", "the effects"), Variable("sd", "site", "their spread", "spread"))


def zeros(**shapes):
    return {name: torch.zeros(1, 2, *shape) for name, shape in shapes.items()}


class Counter(Target, Block):
    """Adds 1 to the whole of its state."""

    name, quantities = "counter", (Quantity("total"),)

    def __init__(self, state, schema=(), moved_keys=None):
        self.blocks, self.state, self.state_schema, self.moved_keys = [self], state, schema, moved_keys

    def initial_state(self, chains, generator):
        return self.state

    def step(self, state, generator):
        return Step({name: values + 1 for name, values in state.items()})

    def record(self, state):
        return {"total": state["x"].flatten(2).sum(-1)}


def totals(target):
    return sample(target, chains=2, warmup=0, draws=4, device="cpu").draws["total"][0, 0].tolist()


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (zeros(x=(3, 2), y=(3,)), "holds 'y', which its model does not declare"),
        (zeros(x=(3,)), r"'x' is declared with the axes \['site', 'effect'\], but has the shape \(3,\)"),
        (zeros(x=(3, 2), sd=(4,)), "'site' has the length 4 in 'sd', and 3 elsewhere"),
    ],
)
def test_a_state_that_departs_from_the_declaration_stops_the_run(state, message):
    with pytest.raises(TypeError, match=message):
        totals(Counter(state, SCHEMA))


def test_a_state_may_lack_a_declared_variable():
    assert totals(Counter(zeros(x=(3, 2)), SCHEMA, ["x", "sd"])) == [6, 12, 18, 24]


def test_a_target_and_block_that_declare_nothing_are_not_checked():
    assert totals(Counter(zeros(x=(3, 2), anything=(5,)))) == [6, 12, 18, 24]


def test_a_block_may_not_move_what_it_does_not_declare():
    with pytest.raises(TypeError, match=r"'counter' moved \['sd'\], which it does not declare"):
        totals(Counter(zeros(x=(3, 2), sd=(3,)), SCHEMA, ["x"]))


def test_a_scoped_block_is_held_to_its_declaration_under_the_prefix(generator):
    chains = Chains([Scoped("a_", Counter({}, moved_keys=["x"]))], zeros(a_x=(1,), a_sd=(1,)))
    with pytest.raises(TypeError, match=r"'a_counter' moved \['a_sd'\]"):
        chains.sweep(generator)


def test_a_scoped_schema_shares_only_the_sites():
    schema = [*SCHEMA, *scoped("a_", SCHEMA)]
    check_state(schema, zeros(x=(3, 2), a_x=(3, 5)))
    with pytest.raises(TypeError, match="'site' has the length 4 in 'a_x'"):
        check_state(schema, zeros(x=(3, 2), a_x=(4, 2)))


def test_former_names_become_the_present_ones_and_undeclared_ones_go():
    stored = {"x": 1, "spread": 2, "a_spread": 3, "a_": 4}
    assert renamed([*SCHEMA, *scoped("a_", SCHEMA)], stored) == {"x": 1, "sd": 2, "a_sd": 3}
    assert renamed([], stored) == stored
