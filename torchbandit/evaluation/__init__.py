"""What a budget would earn, estimated from a log of one played arm a row."""

from torchbandit.evaluation.procedure import evaluate
from torchbandit.evaluation.result import Evaluation

__all__ = ["Evaluation", "evaluate"]
