"""The papers' losses. Each takes logits and labels in 0..1 of one shape, (B, C, Z, Y, X)."""

from torch import Tensor, nn
from torch.nn import functional as F


def _surprise(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The summed cross-entropy of the background and of the foreground."""
    background = F.softplus(logits)
    return (background * (1 - labels)).sum(), ((background - logits) * labels).sum()


def _dice_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Pooled over the batch, so that a crop with no fibre does not dominate it."""
    found = logits.sigmoid()
    return 1 - (2 * (found * labels).sum() + 1) / (found.sum() + labels.sum() + 1)


class WeightedCrossEntropy(nn.Module):
    """WaveUNet's loss: two-class cross-entropy, as a mean weighted by class."""

    def __init__(self, background: float = 1.0, foreground: float = 5.0) -> None:
        super().__init__()
        self.background, self.foreground = background, foreground

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        background, foreground = _surprise(logits, labels)
        fibre = labels.sum()
        weight = self.background * (labels.numel() - fibre) + self.foreground * fibre
        return (self.background * background + self.foreground * foreground) / weight


class BCEDiceLoss(nn.Module):
    """FreqSNet's loss: `alpha` × binary cross-entropy + (1 − `alpha`) × Dice loss."""

    def __init__(self, alpha: float = 0.4) -> None:
        super().__init__()
        self.alpha = alpha

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        entropy = F.binary_cross_entropy_with_logits(logits, labels)
        return self.alpha * entropy + (1 - self.alpha) * _dice_loss(logits, labels)


class BalancedCEDiceLoss(nn.Module):
    """DDeep3M+'s loss: `sigma` × weighted cross-entropy + Dice loss (eq. 3 and 4).

    With γ the foreground's share of the labels, the background has weight γ and the foreground
    1 − γ. As printed, eq. 3 has no background term, and is least when every voxel is called fibre;
    `as_printed` gives that sum over each volume, and eq. 4 with its ε inside the factor of 2.
    """

    def __init__(self, sigma: float = 1.0, as_printed: bool = False) -> None:
        super().__init__()
        self.sigma, self.as_printed = sigma, as_printed

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self.as_printed:
            logits, labels = logits.flatten(1), labels.flatten(1)
            found = logits.sigmoid()
            printed = -labels.mean(1) * (labels * F.logsigmoid(logits)).sum(1)
            dice = 1 - 2 * ((found * labels).sum(1) + 1) / ((found + labels).sum(1) + 1)
            return (self.sigma * printed + dice).mean()
        background, foreground = _surprise(logits, labels)
        gamma = labels.mean()
        entropy = (gamma * background + (1 - gamma) * foreground) / labels.numel()
        return self.sigma * entropy + _dice_loss(logits, labels)
