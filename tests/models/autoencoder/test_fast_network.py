import pytest
import torch
from benchmarks.plain_autoencoder import PlainAutoencoder
from torch import nn
from torch.nn.functional import logsigmoid

from mortnet.models.autoencoder.fast_network import FastNetwork
from mortnet.models.autoencoder.loss import Images, loss_of
from mortnet.models.autoencoder.network import PAPER, Architecture
from mortnet.models.autoencoder.schedule import Schedule
from mortnet.models.autoencoder.training import AdamState, random_start, train
from tests.support import finish, wandering


def as_row(plain, of=lambda parameter: parameter.detach()):
    """Its parameters, or their gradients, in the order of the batched network."""
    parts = []
    for layer in plain.modules():
        if hasattr(layer, "weight"):
            weight = of(layer.weight)
            parts += [
                weight.transpose(0, 1).flip(2) if isinstance(layer, nn.ConvTranspose2d) else weight,
                of(layer.bias),
            ]
    parts += [] if plain.drift is None else [of(plain.drift)]
    return torch.cat([part.flatten() for part in parts])


def walk_loss(plain, images, steps):
    """What a single stage adds to the paper's loss, year by year."""
    latent, years = plain.encoder(images), len(images)
    return sum(
        (logsigmoid(plain.decoder(latent[year, None] + step * plain.drift)) - images[year + step]).norm()
        / steps
        for step in range(1, steps + 1)
        for year in range(years - step)
    )


def three_networks(ages, causes, architecture=PAPER):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        sizes = architecture.depth, architecture.latent_width, architecture.walk_steps > 0
        plain = [PlainAutoencoder(ages, causes, *sizes).double() for _ in range(3)]
        for each in plain if architecture.walk_steps else ():
            nn.init.normal_(each.drift, std=0.1)
    target = (
        torch.tensor(wandering(3 * causes, ages, 6)).view(3, causes, ages, 6).transpose(1, 2).contiguous()
    )
    ones = torch.ones_like(target)
    images = Images(target, target, ones, 0 * ones[..., :1], ones[..., :1])
    strength = torch.tensor([0, 0.01, 1]).double()
    return (
        plain,
        target.permute(0, 3, 1, 2)[:, :, None],
        FastNetwork((ages, causes), target, architecture),
        images,
        strength,
    )


@pytest.mark.parametrize(
    ("ages", "causes", "architecture"),
    [
        *((*shape, PAPER) for shape in [(19, 8), (4, 1), (22, 3), (101, 2)]),
        (19, 2, Architecture(1, 3)),
        (19, 2, Architecture(6, 2, 1)),
        (9, 1, Architecture(3, 1, 8)),
    ],
)
def test_outputs_losses_and_gradients_are_those_of_torch_nn(ages, causes, architecture):
    plain, own, network, images, strength = three_networks(ages, causes, architecture)
    parameters = torch.stack([as_row(each) for each in plain]).requires_grad_()
    layers, loss = network.layers(parameters), loss_of(network.ensemble(parameters), images, strength)
    latent = network.encode(layers, images.given)
    output = logsigmoid(network.decode(layers, latent))
    loss.sum().backward()
    close = {"atol": 1e-11, "rtol": 1e-10}
    for member, (each, pictures) in enumerate(zip(plain, own, strict=True)):
        expected = each.loss(pictures, strength[member]) + walk_loss(each, pictures, architecture.walk_steps)
        expected.backward()
        torch.testing.assert_close(latent[member], each.encoder(pictures).T, **close)
        torch.testing.assert_close(output[member].movedim(2, 0), logsigmoid(each(pictures))[:, 0], **close)
        torch.testing.assert_close(loss[member], expected, **close)
        torch.testing.assert_close(
            parameters.grad[member], as_row(each, lambda parameter: parameter.grad), **close
        )


def test_the_papers_training_takes_the_steps_of_torchs_adam():
    plain, own, network, images, strength = three_networks(19, 2)
    state = AdamState.at(torch.stack([as_row(each) for each in plain]))
    finish(train(network, state, images, torch.arange(3), strength, Schedule(0.001, False, 0.01, 70)))
    for member, each in enumerate(plain):
        each.learn(own[member], strength[member], 0.001, 70)
        torch.testing.assert_close(state.parameters[member], as_row(each), atol=1e-8, rtol=0)


def test_the_random_start_has_the_ranges_of_torch_nn():
    network, generator = FastNetwork((19, 8), torch.ones(1)), torch.Generator().manual_seed(0)
    ours = torch.cat([random_start(network, generator) for _ in range(200)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = torch.stack([as_row(PlainAutoencoder(19, 8)) for _ in range(200)])
    assert ours.shape == (200, 1002)
    torch.testing.assert_close(ours.abs().amax(0), theirs.abs().amax(0), rtol=0.06, atol=0)
