"""The checks that every shipped part and environment passes. Run them on yours, from any test runner."""

from torchbandit.testing.environments import check_environment
from torchbandit.testing.parts import check_part

__all__ = ["check_environment", "check_part"]
