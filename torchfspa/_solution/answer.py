"""A method's outcome, with what is known of the other solutions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._fspa.oracle import Linearisation, Path, merge_paths
from .._methods.subproblem import Point


@dataclass
class Answer:
    """Each tensor has one entry for each instance."""

    point: Point
    linearisation: Linearisation
    solved: Tensor
    near: Tensor  # a good start for the next method
    is_unique: Tensor
    is_nearest: Tensor
    awaits_proof: Tensor  # solved, and left to a method with better matrices
    as_found: Point | None = None  # before the move to the nearest solution
    path: Path = ()

    @staticmethod
    def none(point: Point) -> "Answer":
        no = torch.zeros_like(point.error, dtype=torch.bool)
        return Answer(point, Linearisation(), no, no, no, no, no)

    def where(self, mask: Tensor, other: "Answer") -> "Answer":
        dtype = torch.promote_types(self.point.x.dtype, other.point.x.dtype)

        def merged(new: Point, old: Point) -> Point:
            return new.to(dtype).where(mask, old.to(dtype))

        as_found = None
        if self.as_found or other.as_found:
            as_found = merged(self.as_found or self.point, other.as_found or other.point)
        return Answer(
            merged(self.point, other.point),
            self.linearisation.after(other.linearisation),
            torch.where(mask, self.solved, other.solved),
            torch.where(mask, self.near, other.near),
            torch.where(mask, self.is_unique, other.is_unique),
            torch.where(mask, self.is_nearest, other.is_nearest),
            torch.where(mask, self.awaits_proof, other.awaits_proof),
            as_found,
            merge_paths(mask, self.path, other.path),
        )
