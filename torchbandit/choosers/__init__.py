"""Choosers turn scores into a chance for each arm, and draw one."""

from torchbandit.choosers.base import Chooser
from torchbandit.choosers.best_arm import BestArm
from torchbandit.choosers.epsilon_greedy import EpsilonGreedy
from torchbandit.choosers.inverse_gap import InverseGap

__all__ = ["BestArm", "Chooser", "EpsilonGreedy", "InverseGap"]
