"""A fork server imports this, so that its workers start with the kernels loaded."""

from tests.live.common import spender

spender()
