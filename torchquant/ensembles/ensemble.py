"""A weighted set of networks with one architecture."""

import dataclasses
import numbers
import operator
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchquant._support.formats import check_entries, check_header, header
from torchquant._support.notices import InputWarning, warn
from torchquant._support.points import as_weights
from torchquant._support.precision import average, floating, ready_for
from torchquant.ensembles.chosen import Chosen, choose
from torchquant.ensembles.predictive.mixture import Mixture, predictive_of_classes, tempered_logs
from torchquant.ensembles.predictive.stretched import Stretched
from torchquant.ensembles.report import EnsembleReport
from torchquant.ensembles.saved import decoded, encoded, prepare_to_load, saved_members, tidy_for_saving
from torchquant.ensembles.serving import Server
from torchquant.ensembles.signature import SignedMethod
from torchquant.networks.copying import copy_with_state
from torchquant.networks.files import naming_errors, read_checkpoint, read_torch_file
from torchquant.networks.heads import Head, Reading, entropy
from torchquant.networks.libraries import read_members
from torchquant.networks.running.outputs import Outputs
from torchquant.networks.states import state_of

_NO_NOISE = (
    'output="regression" says nothing of the noise, so there is no predictive distribution; pass output="distribution" '
    "and let the model or transform= return one, as in lambda returned: Normal(returned, sigma)"
)


class Summary(NamedTuple):
    """What `Ensemble.summarise` returns."""

    prediction: Tensor | None
    variance: Tensor | None
    entropy: Tensor | None
    mutual_information: Tensor | None


class Ensemble(nn.Module):
    """A weighted ensemble of m networks with one architecture, which are always in eval mode.

    `ensemble(x)` stacks their outputs as `[m, ...]`, or as a distribution with that batch shape, and `ensemble[i]` is
    one of them as a plain module. `weights` holds their `[m]` weights, and `indices` their `[m]` positions among the
    members that they were chosen from. `report` says what `distil=` and `validation=` achieved, or is `None`.

    `validation=` fits a classifier's `temperature`, or a distribution's `scale`, which are otherwise 1. They act on the
    members' mixture, so `ensemble(x)` and `ensemble[i]` are without them.

    Tensors that the members share are stored once. A call changes nothing, so many threads may call at once.

    Args:
        model: the architecture. It is left as it is.
        members: as for `compress_ensemble`.
        output: what the model returns: `"logits"`, `"probabilities"`, `"regression"` or a `"distribution"`.
        class_dim: where the classes are in the output of a batch. `None` makes every output a binary label.
        transform: maps what the model returns to a tensor or a distribution. By default it is that, or its `logits`.
        indices: which members to keep. By default all are kept.
        weights: of the members that are kept. By default they are equal.

    >>> ensemble = tq.Ensemble(torch.nn.Linear(3, 2), torch.randn(5, 8), output="logits")
    >>> ensemble(torch.randn(7, 3)).shape, ensemble.predict(torch.randn(7, 3)).shape
    (torch.Size([5, 7, 2]), torch.Size([7, 2]))
    """

    indices: Tensor
    weights: Tensor
    report: EnsembleReport | None = None
    temperature: float = 1.0
    scale: float = 1.0

    def __init__(
        self,
        model: Callable[..., Any],
        members: Any,
        *,
        output: str,
        class_dim: int | None = -1,
        transform: Callable[[Any], Any] | None = None,
        indices: Any = None,
        weights: Any = None,
    ):
        super().__init__()
        reading = Reading(output, class_dim, transform)
        with torch.inference_mode(False), torch.no_grad():
            chosen = members if isinstance(members, Chosen) else choose(read_members(model, members), indices)
            own = chosen.architecture.own
            # The members' values are stored in the template's own parameters and buffers, so that tied weights, `.to()`
            # and state dicts work as they do for any module.
            for name, tensor in chosen.stack.shared.items():
                own[name].data = tensor.detach().to(own[name], copy=True)
            for name, values in chosen.stack.varying.items():
                own[name].data = values.detach().to(own[name], copy=values.is_inference())
            self.members = chosen.architecture.template
            device = next(iter(own.values())).device
            self.register_buffer("indices", chosen.indices.to(device, torch.int64, copy=True))
            self.register_buffer("weights", as_weights(weights, self.indices))
        self.report, self.temperature, self.scale = chosen.report, chosen.temperature, chosen.scale
        self._server = Server(self.members, set(chosen.stack.varying), reading, chosen.head, chosen.architecture.live)

    @property
    def output(self) -> str:
        """`"logits"`, `"probabilities"`, `"regression"` or `"distribution"`."""
        return self._server.reading.output

    @output.setter
    def output(self, output: str) -> None:
        self._server = self._server.reading_as(output)

    def __len__(self) -> int:
        return len(self.indices)

    def _forward(self, *args: Any, **kwargs: Any) -> Any:
        return self._server.outputs(len(self), (args, kwargs))

    forward: Any = SignedMethod(_forward, lambda self: self._server.signature)

    def predict(self, *args: Any, **kwargs: Any) -> Tensor:
        """The weighted average of the members' probabilities, outputs or predictive means, at any `temperature`."""
        return self._prediction(*self._outputs_and_head(args, kwargs))

    def summarise(self, *args: Any, **kwargs: Any) -> Summary:
        """`(prediction, variance, entropy, mutual_information)` from one pass, as `predict` and the others give them.

        What the output does not define is `None`, such as a regression's entropy.

        >>> ensemble = tq.Ensemble(torch.nn.Linear(3, 2), torch.randn(5, 8), output="logits")
        >>> prediction, variance, entropy, mutual_information = ensemble.summarise(torch.randn(7, 3))
        >>> prediction.shape, entropy.shape
        (torch.Size([7, 2]), torch.Size([7]))
        """
        outputs, head = self._outputs_and_head(args, kwargs)
        self._warn_if_alone()
        prediction = variance = None
        with suppress(NotImplementedError):  # Torch has no formula for some distributions' means.
            prediction, variance = self._prediction(outputs, head), self._variance(outputs, head)
        if head.kind == "values":
            return Summary(prediction, variance, None, None)
        information = self._information(outputs, head)
        return Summary(prediction, variance, self._entropy(outputs, head, information), information)

    def predictive(self, *args: Any, **kwargs: Any) -> Distribution:
        """The weighted mixture of the members' predictive distributions, which includes the noise.

        A classifier gives a `Categorical` or a `Bernoulli`. Other mixtures have `log_prob`, `sample`, `mean`,
        `variance`, `entropy`, and a `cdf` and `icdf` for each coordinate. Their shapes are those of one member's.

        >>> normal = lambda returned: torch.distributions.Normal(returned[:, 0], 1.0)
        >>> lines = torch.tensor([[1.0, 0.0], [3.0, 0.0]])
        >>> ensemble = tq.Ensemble(torch.nn.Linear(1, 1), lines, output="distribution", transform=normal)
        >>> ensemble.predictive(torch.ones(1, 1)).variance, ensemble.variance(torch.ones(1, 1))
        (tensor([2.]), tensor([1.]))
        """
        if self.output == "regression":
            raise ValueError(_NO_NOISE)
        outputs, head = self._outputs_and_head(args, kwargs)
        if head.output == "probabilities":
            head.check_distributions(head.distributions(outputs))
        if head.kind == "classes":
            return predictive_of_classes(outputs, head, self._shares, self.temperature)
        return self._mixture(outputs)

    def interval(self, *args: Any, probability: float | None = None, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """The ends `(low, high)` of the central interval of `predictive`, for each coordinate of a prediction.

        Pass the model's arguments and then the `probability`, which is between 0 and 1. The interval includes the
        noise. For counts it includes both its ends, and so holds at least that probability.

        >>> normal = lambda returned: torch.distributions.Normal(returned[:, 0], 1.0)
        >>> ensemble = tq.Ensemble(torch.nn.Linear(1, 1), torch.zeros(1, 2), output="distribution", transform=normal)
        >>> ensemble.interval(torch.ones(1, 1), 0.95)
        (tensor([-1.9600]), tensor([1.9600]))
        """
        if probability is None and args and isinstance(args[-1], numbers.Real):
            args, probability = args[:-1], float(args[-1])
        if not isinstance(probability, numbers.Real) or not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, as in interval(x, 0.9), not {probability!r}")
        if self.output != "distribution":
            raise ValueError(_NO_NOISE if self.output == "regression" else "classes have no interval; use predictive")
        mixture = self._mixture(self(*args, **kwargs))
        levels = torch.tensor([(1 - probability) / 2, (1 + probability) / 2], dtype=torch.float64, device="cpu")
        low, high = mixture.icdf(levels.view(2, *[1] * len(mixture.batch_shape + mixture.event_shape)))
        return low, high

    def variance(self, *args: Any, **kwargs: Any) -> Tensor:
        """The weighted variance over members of what `predict` averages.

        It does not include the noise, so it is too small for an interval. `predictive(x).variance` does include it.
        """
        outputs, head = self._outputs_and_head(args, kwargs)
        self._warn_if_alone()
        return self._variance(outputs, head)

    def entropy(self, *args: Any, **kwargs: Any) -> Tensor:
        """The entropy of `predictive` in nats, which measures the total uncertainty, noise included.

        For a classifier it is H(p̄) = −Σₖ p̄ₖ log p̄ₖ, where p̄ is the members' weighted mean probability. The sum
        removes the dimension of the classes, and several labels each have their own, even under `Independent`. For
        other distributions it is estimated, from samples with a fixed seed.

        >>> ensemble = tq.Ensemble(torch.nn.Linear(1, 2), torch.zeros(1, 4), output="logits")
        >>> ensemble.entropy(torch.ones(1, 1))  # log 2
        tensor([0.6931])
        """
        return self._entropy(*self._outputs_and_head(args, kwargs))

    def mutual_information(self, *args: Any, **kwargs: Any) -> Tensor:
        """The part of `entropy` that comes from the members' disagreement. It does not include the noise.

        It is the mutual information between the label and the member, H(Σᵢ wᵢ pᵢ) − Σᵢ wᵢ H(pᵢ), where member i has
        weight wᵢ and distribution pᵢ (Houlsby et al., 2011). It is exact for classes, and otherwise within about 2%.
        It is of the members themselves, so with a `temperature` below 1 it can exceed `entropy`.

        >>> sure_of_opposites = torch.tensor([[0.0, 0.0, 99.0, 0.0], [0.0, 0.0, 0.0, 99.0]])
        >>> tq.Ensemble(torch.nn.Linear(1, 2), sure_of_opposites, output="logits").mutual_information(torch.ones(1, 1))
        tensor([0.6931])
        """
        information = self._information(*self._outputs_and_head(args, kwargs))
        self._warn_if_alone()
        return information

    def _outputs_and_head(self, args: Any, kwargs: Any) -> tuple[Outputs, Head]:
        outputs = self(*args, **kwargs)
        # Members may run in any precision, but what is computed from their outputs needs at least single precision.
        if isinstance(outputs, Tensor) and not outputs.is_complex():
            outputs = floating(outputs if outputs.is_floating_point() else outputs.to(torch.get_default_dtype()))
        return outputs, self._server.head(outputs)

    def _prediction(self, outputs: Outputs, head: Head) -> Tensor:
        if head.kind != "classes" or self.temperature == 1:
            return self._average(head.predictions(outputs))
        chances = tempered_logs(outputs, head, self._shares, self.temperature).exp()
        return chances[..., 0] if head.binary else chances.movedim(-1, head.axis or -1)

    def _variance(self, outputs: Outputs, head: Head) -> Tensor:
        predictions = head.predictions(outputs)
        variance = self._average((predictions - self._average(predictions)).square())
        return variance if self.scale == 1 else self.scale**2 * variance

    def _entropy(self, outputs: Outputs, head: Head, information: Tensor | None = None) -> Tensor:
        if head.kind == "densities":
            return self._mixture(outputs).entropy(information)
        mean = self._average(self._distributions(outputs, head))
        if self.temperature != 1:
            mean = tempered_logs(outputs, head, self._shares, self.temperature).exp().reshape(mean.shape)
        return entropy(mean)

    def _information(self, outputs: Outputs, head: Head) -> Tensor:
        if head.kind == "densities":
            return self._mixture(outputs).mutual_information()
        members = self._distributions(outputs, head)
        return (entropy(self._average(members)) - self._average(entropy(members))).clamp_min(0)

    def _mixture(self, outputs: Any) -> Mixture:
        return Mixture(outputs, self._shares) if self.scale == 1 else Stretched(outputs, self._shares, self.scale)

    def _distributions(self, outputs: Outputs, head: Head) -> Tensor:
        """Return a classifier's `[m, ..., classes]` probabilities."""
        if head.kind == "values":
            raise ValueError("a regression's outputs have no entropy; use variance for the members' disagreement")
        distributions = head.distributions(outputs)
        head.check_distributions(distributions)
        return distributions

    @property
    def _shares(self) -> Tensor:
        """The weights, scaled again to sum to one, since a file may hold them in half precision."""
        weights = floating(self.weights)
        return weights / weights.sum()

    def _average(self, values: Tensor) -> Tensor:
        # A member of no weight counts for nothing, even if it has diverged to NaN.
        shares = self._shares
        return average(shares, values.where(shares.view(-1, *[1] * (values.ndim - 1)) != 0, 0))

    def _warn_if_alone(self) -> None:
        distilled = self.report is not None and self.report.centre is not None
        alone = len(self) == 1 and not distilled and not torch.compiler.is_compiling()
        if alone and any("Dropout" in type(module).__name__ for module in self.members.modules()):
            warn(
                InputWarning,
                "one member has no disagreement, so this is zero; keep more members. Dropout is off, so to sample it, "
                "give each member its own mask by zeroing columns of the next layer's weight",
            )

    def __getitem__(self, index: int) -> nn.Module:
        """A copy of one member. It is of the model's own class, or for Pyro a module that fixes its sites."""
        try:
            index = range(len(self))[operator.index(index)]
        except IndexError:
            raise IndexError(f"there is no member {index} in an ensemble of {len(self)}") from None
        state = self._server.stack(len(self)).member(index)
        with torch.inference_mode(False):
            return copy_with_state(self.members, state)

    @property
    def draws(self) -> dict[str, Tensor]:
        """The members as a dict of `[m, ...]` tensors, by parameter or by Pyro site. They are views, not copies."""
        stack = self._server.stack(len(self))
        tensors = {name: tensor.expand(len(self), *tensor.shape) for name, tensor in stack.shared.items()}
        tensors = {name: tensor.detach() for name, tensor in (tensors | stack.varying).items()}
        sites = getattr(self.members, "pyro_sites", ())
        return {name: tensors[f"site_{number}"] for number, name in enumerate(sites)} if sites else tensors

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.members.eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        weights = self.weights = ready_for(fn, self.weights)
        super()._apply(self._server.for_each_member(fn, len(self)), recurse)
        # The weights follow the members to another device, but not into half precision.
        if self.weights.element_size() < 4:
            self.weights = weights.to(self.weights.device)
        self._server.reset()
        return self

    def get_extra_state(self) -> Tensor:
        sites, parameters = (getattr(self.members, name, None) for name in ("pyro_sites", "pyro_parameters"))
        report = None if self.report is None else dataclasses.asdict(self.report)
        own = {"sites": sites, "parameters": parameters, "report": report}
        own |= {"temperature": float(self.temperature), "scale": float(self.scale)}
        return encoded(header("Ensemble") | self._server.saved() | own)

    def set_extra_state(self, state: Any) -> None:
        state = decoded(state)
        check_header(state, "Ensemble")
        self._server = self._server.restored(state)
        self.report = EnsembleReport.restored(state["report"]) if state.get("report") else None
        self.temperature, self.scale = state.get("temperature", 1.0), state.get("scale", 1.0)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        saved = super().state_dict(*args, **kwargs)
        # `torch.export` asks with `keep_vars`, and needs the tensors themselves under all their names.
        if not kwargs.get("keep_vars"):
            tidy_for_saving(self.members, saved, kwargs.get("prefix", ""))
        return saved

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        key = f"{prefix}_extra_state"
        if key in state_dict:
            state_dict[key] = decoded(state_dict[key])
        # The result is discarded. This raises for an incompatible state dict before any tensor has been changed.
        self._server.restored(state_dict.get(key))
        with torch.inference_mode(False), torch.no_grad():
            self._server.varying = prepare_to_load(self.members, self._server.stack(len(self)), state_dict, prefix)
        self._server.reset()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of format 1 has no server, and each of its tensors has a leading dimension for the members.
        if "_server" not in state:
            members = state["_modules"]["members"]
            server = Server(members, set(state_of(members)), Reading(state["output"]), noise_allowed=True)
            state = {name: value for name, value in state.items() if name not in ("output", "_runner")}
            state["_server"] = server
        super().__setstate__(state)

    @classmethod
    def load(cls, model: Callable[..., Any], saved: Any, *, transform: Callable[[Any], Any] | None = None) -> Self:
        """Rebuild an ensemble from `model` and its `state_dict()`, or from a torch or safetensors file of it.

        A function cannot be saved, so an ensemble that had a `transform` must be given it again.

        >>> model = torch.nn.Linear(3, 2)
        >>> len(tq.Ensemble.load(model, tq.Ensemble(model, torch.randn(5, 8), output="logits").state_dict()))
        5
        """
        if isinstance(saved, str | os.PathLike):
            with naming_errors(os.fspath(saved)):
                return cls._from_state_dict(model, read_checkpoint(Path(saved)), transform)
        if hasattr(saved, "read"):
            with naming_errors(str(getattr(saved, "name", "the file"))):
                return cls._from_state_dict(model, read_torch_file(saved), transform)
        return cls._from_state_dict(model, saved, transform)

    @classmethod
    def _from_state_dict(cls, model: Callable[..., Any], saved: Any, transform: Callable[[Any], Any] | None) -> Self:
        extra: Any = decoded(saved.get("_extra_state")) if isinstance(saved, Mapping) else None
        check_header(extra, "Ensemble", ["output", "sites"])
        check_entries(saved, "Ensemble", ["indices", "weights"])
        # `transform` is passed only if it was given, because a subclass's constructor may not accept it.
        options: dict[str, Any] = {} if transform is None else {"transform": transform}
        ensemble = cls(model, saved_members({**saved, "_extra_state": extra}), output=extra["output"], **options)
        missing, unexpected = ensemble.load_state_dict(saved, strict=False)
        if missing or unexpected:
            raise ValueError(
                f"this saved Ensemble {'lacks' if missing else 'has an extra'} {[*missing, *unexpected][0]!r}; pass "
                "the model that it was made with, and the whole of its state dict"
            )
        return ensemble

    def extra_repr(self) -> str:
        return f"{len(self)} members, output={self.output!r}"
