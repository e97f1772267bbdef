"""The areas' departures in Pyro, stated plainly and with none of the sparse solves. Nothing has batch axes."""

import pyro
import pyro.distributions as dist
import torch
from scipy import sparse
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.parts.areas.departures import AreaEffects
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.pyro_sites import sample_flat, sample_standard


def sample_bym2(field: BesagField | None, like: Tensor, areas: int, effects: int) -> tuple[Tensor, State]:
    """√(1 - φ) v + √φ u, and any φ under its quantity's name."""
    independent = sample_standard("site_raw", like, areas, effects)
    if field is None:
        return independent, {}
    share = pyro.sample("spatial_share", dist.Uniform(like.new_zeros(()), 1, validate_args=False))
    grounded = sample_flat("grounded_field", like, areas, effects)
    pairs = sparse.triu(field.adjacency).tocoo()
    differences = grounded[pairs.row.tolist()] - grounded[pairs.col.tolist()]
    pyro.factor("besag", -(differences.square().sum() + grounded[field.grounded.tolist()].square().sum()) / 2)
    group = torch.tensor(field.group, dtype=torch.long, device=like.device)
    sizes = group.bincount()[group, None]
    means = torch.zeros_like(grounded).index_add(0, group, grounded)[group] / sizes
    spatial = field.scale[:, None] * (grounded - means * (sizes > 1))
    return (1 - share).sqrt() * independent + share.sqrt() * spatial, {"spatial_share": share}


def bym2_values(effects: AreaEffects, state: State) -> State:
    """The values of those sample sites."""
    if effects.field is None:
        return {"site_raw": state["site_raw"]}
    return {"spatial_share": effects.share(state)} | {key: state[key] for key in ("site_raw", "grounded_field")}
