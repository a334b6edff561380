"""The denoiser as a torch module."""

from typing import Any, Unpack
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .config import ConfigLike, Settings, load_config, merged, nearest_preset, with_settings
from .errors import ConfigError, InputError
from .pipeline.denoising import denoise
from .pipeline.repairing import repair
from .pipeline.result import warning_once

Setting = Tensor | float | None
_WARNED: WeakKeyDictionary[nn.Module, set[str]] = WeakKeyDictionary()
_FIRST_DEFAULTS = {"objective": {"kind": "nonlocal"}}  # the first release could leave this unnamed


class PoissonDenoiser(nn.Module):
    """`denoise` as a torch module, from (B, C, H, W) to the same shape.

    The output is float32 (float64 for float64 input), because half precision would round it out
    of the constraints. No gradient flows through it. For the certificate's figures call `denoise`.

    Args:
        config: a preset's name, a YAML file, a nested dict or a `Config`.
        objective: a convex module, in place of the config's objective.
        estimate: a network whose output is repaired, in place of the config's estimate.
        **settings: keywords such as `gain` or `along`, as for `denoise`. They become part of the
            config, so an exposure, background or mask must be a number or a file. The call takes
            tensors.

    Examples:
        >>> import torch, poisson_alm as pa
        >>> pa.PoissonDenoiser("fast")(torch.poisson(torch.full((2, 1, 16, 16), 5.0))).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        config: ConfigLike = "default",
        *,
        objective: nn.Module | None = None,
        estimate: nn.Module | None = None,
        **settings: Unpack[Settings],
    ):
        super().__init__()
        if objective is not None and estimate is not None:
            raise ConfigError("give an objective or an estimate, not both")
        self.config = with_settings(config, settings)
        self.objective, self.estimate = objective, estimate

    def forward(
        self,
        x: Tensor,
        sigma: Setting = None,
        gain: Setting = None,
        *,
        exposure: Setting = None,
        background: Setting = None,
    ) -> Tensor:
        """Denoise x, whose counts are x / gain. This is deepinv's calling convention.

        Each argument replaces the config's value. A module gives each kind of warning only once.

        Args:
            sigma: the Gaussian read noise in x's units; one number, one for each image, or a map
                that ends in (H, W) and broadcasts to x.
            gain: likewise.
            exposure: likewise. The result is per unit of it.
            background: likewise, in photons. It is no part of the result.
        """
        given = {"read_noise": sigma, "gain": gain, "exposure": exposure, "background": background}
        if torch.compiler.is_compiling():  # the solver's course depends on the values
            return torch.compiler.disable(self._denoised)(x, given)
        return self._denoised(x, given)

    def _denoised(self, x: Tensor, settings: dict[str, Setting]) -> Tensor:
        if torch._C._functorch.is_batchedtensor(x):
            raise InputError("vmap is not supported: give the images as one batch")
        given = {
            name: _for_each_image(value, x) for name, value in settings.items() if value is not None
        }
        if all(len(values) == 1 for values in given.values()):
            return self._run(x, {name: values[0] for name, values in given.items()})
        if x.ndim < 3 or any(len(values) not in (1, len(x)) for values in given.values()):
            raise InputError("a setting must be one number, one for each image, or a map")
        return torch.cat(
            [
                self._run(image, {name: values[i % len(values)] for name, values in given.items()})
                for i, image in enumerate(x.split(1))
            ]
        )

    def _run(self, x: Tensor, detector: dict[str, Any]) -> Tensor:
        with warning_once(_WARNED.setdefault(self, set())):
            if self.estimate is not None:
                return repair(x, self.estimate, self.config, **detector).image
            return denoise(x, self.config, objective=self.objective, **detector).image

    def get_extra_state(self) -> dict[str, Any]:
        """The objective is always named: the default may change, and a stored module must not."""
        named = {"version": self.config.version, "objective": {"kind": self.config.objective.kind}}
        return merged(named, self.config.model_dump(exclude_unset=True))

    def set_extra_state(self, state: Any) -> None:
        self.config = load_config(merged(_FIRST_DEFAULTS, state))

    def extra_repr(self) -> str:
        """The nearest preset, and the settings that differ from it."""
        preset, changes = nearest_preset(self.config)
        return ", ".join([repr(preset), *(f"{key}={value!r}" for key, value in changes.items())])


def _for_each_image(value: Tensor | float, x: Tensor) -> list[float | Tensor]:
    """One entry for all images of the batch, or one for each."""
    values = torch.as_tensor(
        value.cpu() if isinstance(value, Tensor) else value, dtype=torch.float64
    )
    if values.ndim < 2 or values.shape[-2:] != x.shape[-2:]:
        return list(values.flatten().tolist())
    return list(values.split(1)) if values.ndim == x.ndim > 2 else [values]
