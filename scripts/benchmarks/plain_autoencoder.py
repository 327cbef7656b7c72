"""The paper's loss and torch's own Adam on one network, which the fast path is timed and tested by."""

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from mortnet.nn import ConvAutoencoder


class PlainAutoencoder(ConvAutoencoder):
    def forward(self, values: Tensor) -> Tensor:
        """Reconstruct images [year, 1, age, cause]."""
        decoded: Tensor = self.decoder(self.encoder(values))
        return decoded

    def loss(self, images: Tensor, penalty: float) -> Tensor:
        total: Tensor = (logsigmoid(self(images)) - images).flatten(1).norm(dim=1).sum()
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
