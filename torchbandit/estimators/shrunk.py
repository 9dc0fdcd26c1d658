"""Arms that may differ from their cluster, by a learned amount."""

from torch import Tensor

from torchbandit.clusterers.base import Clustering
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.posterior import Posterior
from torchbandit.core.statistics import Statistics
from torchbandit.estimators.base import Estimator
from torchbandit.hierarchy.gaussian import Centres
from torchbandit.hierarchy.model import Hierarchy, stalest_arms


class ShrunkToCluster(Estimator):
    """Each arm's coefficients are Gaussian around its cluster's centre, with the spread and noise learned.

    Where arms equal their centre this is a model per cluster; where they do not, a model per arm. An
    unassigned arm has the mixture of all clusters as its prior, so it can be played without forced plays.

    Between fits the centres stand still, and the arms whose plays have grown most are placed and estimated anew.
    """

    capturable, thread_safe, stochastic = True, True, False
    centre_mean: Tensor
    centre_covariance: Tensor
    log_prior: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.hierarchy = Hierarchy()
        for name in ("centre_mean", "centre_covariance", "log_prior"):
            self.register_buffer(name, None)

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        hierarchy = self.hierarchy
        assigned = (clustering.labels >= 0).unsqueeze(-1)
        memberships = clustering.memberships_or_shares
        for steps_left in range(hierarchy.begin(statistics), -1, -1):
            arms = hierarchy.view(hierarchy.settle(statistics))
            grand = hierarchy.grand_centre(statistics, arms.evidence)
            centres = hierarchy.vague_prior(grand.mean).centres(arms.evidence.pool(memberships))
            if steps_left:
                hierarchy.learn(*hierarchy.better_variances(arms)(centres.per_arm(memberships)), grand)

        # The clusterer has seen an assigned arm's plays so far: only later ones may move that arm.
        self.log_prior = memberships.log() - arms.evidence.log_likelihood(*centres.moments) * assigned
        self.centre_mean, self.centre_covariance = centres
        mean, inverse_gram = hierarchy.predict(arms, centres.per_arm(memberships))
        self.publish(Posterior(mean, inverse_gram, hierarchy.noise(), _plays(statistics)))

    def on_feedback(self, statistics: Statistics, feedback: Feedback) -> None:
        super().on_feedback(statistics, feedback)
        if feedback.apart and feedback.closed is None:
            self._catch_up(statistics, len(feedback.fresh))

    def update(self, statistics: Statistics, plays: Plays) -> None:
        self._catch_up(statistics, plays.arms.shape[1])

    def _catch_up(self, statistics: Statistics, rounds: int) -> None:
        if self.log_prior is None:
            return
        runs, stalest = stalest_arms(_plays(statistics), self.plays, rounds)
        chosen = statistics.select(stalest)
        view = self.hierarchy.view(self.hierarchy.standardise(chosen))
        centres = Centres(self.centre_mean, self.centre_covariance)
        memberships = (self.log_prior[runs, stalest] + view.evidence.log_likelihood(*centres.moments)).softmax(-1)
        mean, inverse_gram = self.hierarchy.predict(view, centres.per_arm(memberships))
        self.mean[runs, :, stalest] = mean.transpose(1, 2)
        self.inverse_gram[runs, :, stalest] = inverse_gram.transpose(1, 2)
        self.plays[runs, stalest] = _plays(chosen)


def _plays(statistics: Statistics) -> Tensor:
    """[runs, arms]. A play of which some outcomes are known counts as that share of one."""
    return statistics.by_outcome().count.mean(1) if statistics.apart else statistics.count.clone()
