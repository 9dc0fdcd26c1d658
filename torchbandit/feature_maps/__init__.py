"""Feature maps turn the contexts that you give into the features that the other parts see."""

from torchbandit.feature_maps.base import FeatureMap
from torchbandit.feature_maps.fixed import Identity, Quadratic

__all__ = ["FeatureMap", "Identity", "Quadratic"]
