"""Seeded problems with exact solutions, whose parts are drawn independently of each other."""

from .drawing import draw
from .scene import Draw

__all__ = ["Draw", "draw"]
