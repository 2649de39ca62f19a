"""A model as plain tables, which `Model` is made from and `Draft` makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .errors import exception
from .parts import Prior
from .units import Reference, degrees, number

Field = tuple[float, float, float, float]


@dataclass(frozen=True)
class Layout:
    """All that the library makes a model of."""

    tables: Sequence[Sequence[Sequence[float]]]
    priors: Sequence[tuple[str, Prior]]
    forme: int
    z_lens: float
    field: Field
    reference: Reference
    halo_labels: Sequence[str] | None = None
    image_ids: Sequence[str] | None = None


def as_field(field: Any) -> Field:
    ends = number(field, "arcsec", "field")
    if ends.shape != (4,):
        raise exception("invalid", "field must be (xmin, xmax, ymin, ymax)")
    return ends[0].item(), ends[1].item(), ends[2].item(), ends[3].item()


def as_reference(reference: Any) -> Reference:
    if reference is None:
        return None
    ra, dec = degrees(reference, "reference").reshape(2).tolist()
    return ra, dec
