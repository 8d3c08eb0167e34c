"""Checkpoints that hold a moving average of the weights, in the layouts that training libraries write."""

import re

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchquant as tq
from tests.ensembles.networks import outputs, perturbed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = torch.randn(20, 4, generator=torch.Generator().manual_seed(1))
ZERO = torch.tensor(0)


def network():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))


def served(members, model=None):
    return tq.Ensemble(model or network(), members, output="logits")(X)


def under(prefix, module):
    return module.state_dict(prefix=prefix)


def ema_pytorch(raw, mean, prefix=""):
    counters = {f"{prefix}initted": ZERO, f"{prefix}step": ZERO}
    return counters | under(f"{prefix}online_model.", raw) | under(f"{prefix}ema_model.", mean)


def latent_diffusion(raw, mean):
    averages = {"model_ema." + name.replace(".", ""): value for name, value in mean.state_dict().items()}
    return {"state_dict": under("model.", raw) | averages | {"model_ema.decay": ZERO, "model_ema.num_updates": ZERO}}


BOTH = {
    "timm": lambda raw, mean: {"epoch": 1, "state_dict": raw.state_dict(), "state_dict_ema": mean.state_dict()},
    "torchvision": lambda raw, mean: {"model": raw.state_dict(), "model_ema": AveragedModel(mean).state_dict()},
    "YOLOv5": lambda raw, mean: {"model": raw, "ema": mean, "updates": 3},
    "torch_ema": lambda raw, mean: {
        "model": raw.state_dict(),
        "ema": {"decay": 0.9, "shadow_params": list(mean.parameters()), "collected_params": None},
    },
    "ema-pytorch": lambda raw, mean: {"model": raw.state_dict(), "ema": ema_pytorch(raw, mean)},
    "a callback": lambda raw, mean: {
        "state_dict": raw.state_dict(),
        "callbacks": {"EMACallback": {"step": 2, "ema_weights": list(mean.parameters())}},
    },
    "a prefix": lambda raw, mean: under("model.", raw) | under("model_ema.module.", mean),
    "a nested prefix": lambda raw, mean: {"state_dict": under("model.", raw) | ema_pytorch(raw, mean, "ema.")},
    "latent diffusion": latent_diffusion,
}


@pytest.mark.parametrize("layout", BOTH)
def test_an_unused_average_is_named_by_an_expression_that_selects_it(layout):
    raw, means = perturbed(network(), 3), perturbed(network(), 3)
    checkpoints = list(map(BOTH[layout], raw, means))
    with pytest.warns(tq.InputWarning, match="averaged weights.*pass that as each member") as caught:
        assert_close(served(checkpoints), outputs(raw, X))
    assert len(caught) == 1
    expression = re.search("averaged weights, (.*), which are not", str(caught[0].message))[1]
    assert_close(served([eval(expression, {"checkpoint": each}) for each in checkpoints]), outputs(means, X))


AVERAGE_ONLY = {
    "AveragedModel": lambda raw, mean: AveragedModel(mean),
    "its state dict": lambda raw, mean: AveragedModel(mean).state_dict(),
    "YOLOv8": lambda raw, mean: {"model": None, "ema": mean, "optimizer": {"state": {0: {"exp_avg": X}}}},
    "ema-pytorch": ema_pytorch,
    "diffusers": lambda raw, mean: {"decay": 0.9, "use_ema_warmup": False, "shadow_params": list(mean.parameters())},
    "MMEngine": lambda raw, mean: {
        "state_dict": mean.state_dict(),
        "ema_state_dict": {"steps": ZERO} | under("module.", raw),
    },
    "copied into the model": lambda raw, mean: {"model": mean.state_dict(), "ema": mean.state_dict()},
    "other averages": lambda raw, mean: {
        "model": mean.state_dict(),
        "ema": None,
        "avg_loss": torch.ones(3),
        "schema": raw.state_dict(),
        "optimizer": {"state": {0: {"exp_avg": raw[0].weight}}},
    },
}


@pytest.mark.parametrize("layout", AVERAGE_ONLY)
def test_an_average_that_is_what_the_member_serves_is_read_quietly(layout):
    raw, means = perturbed(network(), 3), perturbed(network(), 3)
    assert_close(served(list(map(AVERAGE_ONLY[layout], raw, means))), outputs(means, X))


def test_an_average_under_other_names_is_still_reported():
    raw, mean = perturbed(network(), 2)
    with pytest.warns(tq.InputWarning, match=r"checkpoint\['ema'\].*load them into the model"):
        served([{"model": raw.state_dict(), "ema": under("backbone.", mean)}])


def test_two_averages_and_nothing_else_are_refused():
    with pytest.raises(ValueError, match=r"\['ema_fast'\] and .*\['ema_slow'\]"):
        served([{"ema_fast": network().state_dict(), "ema_slow": network().state_dict()}])


def test_a_layer_called_ema_is_part_of_the_model():
    model = network()
    model.add_module("ema", nn.Linear(3, 3))
    members = perturbed(model, 2)
    assert_close(served(members, model), outputs(members, X))
    with pytest.raises(ValueError, match=r"'ema\.weight', which model lacks"):
        served([member.state_dict() for member in members])


@pytest.mark.parametrize("wrap", [AveragedModel, lambda member: member])
def test_an_averaged_model_as_the_model(wrap):
    members = perturbed(nn.Bilinear(4, 4, 3), 4)
    model, loader = AveragedModel(members[0]), DataLoader(TensorDataset(X, -X, torch.zeros(20)), 8)
    ensemble = tq.compress_ensemble(model, list(map(wrap, members)), 2, inputs=loader, output="logits")
    assert_close(tq.Ensemble.load(model, ensemble.state_dict())(X, -X), outputs(members, X, -X)[ensemble.indices])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "error::torchquant.TorchquantWarning")
def test_lightning_saves_its_average_as_the_state_dict(tmp_path):
    import lightning

    class Fitted(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, batch):
            return self.model(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.3)

    pytest.importorskip("lightning", "2.6")
    module, callback = Fitted(), lightning.pytorch.callbacks.WeightAveraging()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(max_epochs=1, callbacks=[callback], default_root_dir=tmp_path, **quiet)
    trainer.fit(module, DataLoader(X, 4))
    # At the end of training, the callback copies the average into the module.
    assert_close(served([trainer.checkpoint_callback.best_model_path]), outputs([module.model], X))
