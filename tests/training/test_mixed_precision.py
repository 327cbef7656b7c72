import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.plugins import MixedPrecision

import mortnet as mn
from tests.nations import nation
from tests.own_models import Gompertz
from tests.support import NETWORKS

LIMIT = 1e-3


def float16():
    """Return a GPU's float16 with its scaled losses, as far as a CPU has it."""
    return {"plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=8.0))]}


class Norms(Callback):
    """Notes the norm of the gradients with which each step was taken."""

    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, plan, *_):
        gradients = [part.grad for part in plan.parameters() if part.grad is not None]
        self.seen.append(float(torch.nn.utils.get_total_norm(gradients)))


class OwnPrecision(mn.models.Deep):
    @property
    def trainer_defaults(self):
        return {key: value for key, value in super().trainer_defaults.items() if key != "precision"}


@pytest.mark.may_warn("not_converged")
@pytest.mark.parametrize(
    ("cls", "precision"), [(mn.models.Deep, lambda: {"precision": "bf16-mixed"}), (OwnPrecision, float16)]
)
def test_a_networks_gradients_are_clipped_in_mixed_precision(cls, precision):
    norms = Norms()
    trainer = {"gradient_clip_val": LIMIT, "callbacks": [norms], **precision()}
    mn.fit(cls(**NETWORKS["deep"]), mn.read(nation()), trainer=trainer)
    assert norms.seen == pytest.approx([LIMIT] * len(norms.seen), rel=0.01) and norms.seen


def test_float16_is_refused_for_l_bfgs():
    with pytest.raises(mn.MortnetError, match=r"L-BFGS, which cannot take trainer\.precision=16-mixed"):
        mn.fit(Gompertz(), mn.read(nation()), trainer=float16())
