"""The checks that every shipped part and environment passes. Run them on yours, from any test runner."""

from torchbandit.testing.contracts import check_environment, check_part

__all__ = ["check_environment", "check_part"]
