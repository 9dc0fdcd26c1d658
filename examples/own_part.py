"""A part of your own. `torchbandit run examples/own_part.yaml --out runs/own-part` ablates it."""

import torch

import torchbandit as tb


class Softmax(tb.choosers.Chooser):
    """Each arm's chance, and the no-op's, is in proportion to exp(score / temperature)."""

    def __init__(self, temperature=0.01):
        super().__init__()
        self.temperature = temperature

    def forward(self, scores, no_op_score, round):
        options = torch.nn.functional.pad(scores, (0, 1), value=no_op_score)  # [runs, rounds, arms + 1]
        return (options / self.temperature).softmax(-1)[..., :-1]


if __name__ == "__main__":
    tb.testing.check_part(Softmax())
    print("Softmax keeps the contract")
