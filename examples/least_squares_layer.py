"""A network learns which points to trust, by gradients that pass through a least-squares fit."""

import torch

import xsolve as xs


class WeightedFit(torch.nn.Module):
    """Fits a line to each set of points, with weights predicted from a feature of each point."""

    def __init__(self):
        super().__init__()
        self.trust = torch.nn.Linear(1, 1)

    def forward(self, t, y, feature):
        weight = self.trust(feature).sigmoid()
        design = torch.cat([torch.ones_like(t), t], -1)
        return xs.lstsq(weight * design, weight * y).solution


def sample(count=512, points=12):
    """Points on random lines. The feature hints at which of them are outliers."""
    line, t = torch.randn(count, 2, 1), torch.randn(count, points, 1)
    outlier = torch.rand(count, points, 1) < 0.25
    y = line[:, :1] + line[:, 1:] * t + torch.randn_like(t) * (0.05 + 3 * outlier)
    return (t, y, 2 * outlier - 1 + 0.2 * torch.randn_like(t)), line


torch.manual_seed(0)
model = WeightedFit()
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for step in range(81):
    inputs, line = sample()
    loss = (model(*inputs) - line).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"step {step:2}: loss {loss.item():.4f}")
