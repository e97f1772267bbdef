"""What a model's state holds. The declaration is checked, and tells workers which values belong to sites."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Variable:
    """One tensor of the state: a parameter, a value that is cached, or a kernel's tuning."""

    name: str
    axes: str
    """The names of those after `[replicate, chain]`, with spaces between. Axes of one name have one length."""
    meaning: str
    former_name: str = ""
    """Its key in the checkpoints of an earlier format."""


def names_of(variables: Iterable[Variable]) -> frozenset[str]:
    return frozenset(variable.name for variable in variables)


def scoped(prefix: str, variables: Iterable[Variable]) -> list[Variable]:
    """For a second sampler of one kind in one state. It shares the sites with the first, and no other axis."""

    def own(axis: str) -> str:
        return axis if axis == "site" else prefix + axis

    return [
        replace(
            each,
            name=prefix + each.name,
            axes=" ".join(map(own, each.axes.split())),
            former_name=each.former_name and prefix + each.former_name,
        )
        for each in variables
    ]


def renamed(schema: Iterable[Variable], state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A stored state, under the keys that it has now, and without any cache or tuning that is no longer declared."""
    names = {key: variable.name for variable in schema for key in (variable.name, variable.former_name)}
    return {names.get(key, key): values for key, values in state.items() if key in names or not names}


def check_state(schema: Iterable[Variable], state: Mapping[str, Tensor]) -> None:
    """A state may lack a variable that its settings have no use for. An empty schema declares nothing."""
    declared = {variable.name: variable.axes.split() for variable in schema}
    if not declared:
        return
    lengths: dict[str, int] = {}
    for name, values in state.items():
        if name not in declared:
            raise TypeError(f"The state holds '{name}', which its model does not declare.")
        axes, shape = declared[name], tuple(values.shape[2:])
        if len(axes) != len(shape):
            raise TypeError(f"'{name}' is declared with the axes {axes}, but has the shape {shape}.")
        for axis, length in zip(axes, shape, strict=True):
            if lengths.setdefault(axis, length) != length:
                raise TypeError(
                    f"The axis '{axis}' has the length {length} in '{name}', and {lengths[axis]} elsewhere."
                )
