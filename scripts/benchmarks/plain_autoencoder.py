"""One autoencoder in plain torch.nn layers, which the batched one is timed beside and tested against."""

import torch
from torch import Tensor, nn


class PlainAutoencoder(nn.Module):
    """Of images [year, 1, age, cause]."""

    def __init__(self, ages: int, causes: int) -> None:
        super().__init__()
        small, filters, padding = (8, ages // 4, causes), (3, 1), (1, 0)
        features = small[0] * small[1] * small[2]
        self.encoder = nn.Sequential(
            *(nn.Conv2d(1, 4, filters, padding=padding), nn.Tanh(), nn.AvgPool2d((2, 1))),
            *(nn.Conv2d(4, 8, filters, padding=padding), nn.Tanh(), nn.AvgPool2d((2, 1))),
            *(nn.Flatten(), nn.Linear(features, 1), nn.Tanh()),
        )
        self.decoder = nn.Sequential(
            *(nn.Linear(1, features), nn.Tanh(), nn.Unflatten(1, small)),
            *(nn.Upsample((ages // 2, causes), mode="bilinear"), nn.Tanh()),
            nn.ConvTranspose2d(8, 4, filters, padding=padding),
            *(nn.Upsample((ages, causes), mode="bilinear"), nn.Tanh()),
            nn.ConvTranspose2d(4, 1, filters, padding=padding),
            nn.LogSigmoid(),
        )

    def loss(self, images: Tensor, penalty: float) -> Tensor:
        total: Tensor = (self.decoder(self.encoder(images)) - images).flatten(1).norm(dim=1).sum()
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                total = total + penalty * layer.weight.norm()
            elif isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                filters = layer.weight.transpose(0, 1) if layer.transposed else layer.weight
                total = total + penalty * filters.flatten(1).norm(dim=1).sum()
        return total

    def learn(self, images: Tensor, penalty: float, learning_rate: float, epochs: int) -> float:
        """The loss after that many steps of Adam."""
        optimiser = torch.optim.Adam(self.parameters(), learning_rate)
        for _ in range(epochs):
            optimiser.zero_grad()
            torch.autograd.backward(self.loss(images, penalty))
            optimiser.step()
        return self.loss(images, penalty).item()
