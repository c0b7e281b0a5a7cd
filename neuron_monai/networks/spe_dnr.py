"""SPE-DNR (Chen et al.): spherical patches, and the 2D network that steers a track by them.

Points and directions are z, y, x in voxels. Equation numbers are the paper's.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

SIDE = 32
DIRECTIONS = SIDE * SIDE
PAPER_RADII = (2, 3, 4, 5, 6, 7, 8, 9, 10)


def sphere_directions() -> Tensor:
    """(1024, 3) unit vectors of about equal solid angle, azimuth first, then elevation (Eq. 1)."""
    steps = torch.arange(1, SIDE + 1)
    azimuth = (2 * math.pi * steps / SIDE)[:, None]
    elevation = torch.arccos(2 * steps / (SIDE + 1) - 1) - math.pi / 2
    z = elevation.sin().expand(SIDE, SIDE)
    y, x = azimuth.sin() * elevation.cos(), azimuth.cos() * elevation.cos()
    return torch.stack([z, y, x], -1).reshape(-1, 3)


def angular_kernel(a: Tensor, b: Tensor, degrees: float) -> Tensor:
    """For each unit vector in `a` (..., 3), a bell of that width over `b` (K, 3), of sum 1."""
    logits = (a @ b.T - 1) / math.radians(degrees) ** 2
    # Weights far out on the bell would be denormal, which slows a CPU many times over.
    return logits.masked_fill(logits < -20, -math.inf).softmax(-1)


class SphericalPatches(nn.Module):
    """Read concentric spheres around points and lay each flat as a 32×32 patch (Eq. 2).

    A (Z, Y, X) image and (B, 3) points give (B, len(radii), 32, 32). Values are interpolated
    linearly, and are 0 outside the image.
    """

    offsets: Tensor

    def __init__(self, radii: Sequence[float] = PAPER_RADII) -> None:
        super().__init__()
        offsets = torch.tensor(list(radii))[:, None, None] * sphere_directions()
        self.register_buffer("offsets", offsets.reshape(-1, SIDE, SIDE, 3), persistent=False)

    def forward(self, image: Tensor, points: Tensor) -> Tensor:
        scale = 2 / torch.tensor(image.shape, device=image.device)
        centres = ((points + 0.5) * scale - 1).flip(-1)
        grid = centres[:, None] + (self.offsets * scale).flip(-1).reshape(-1, 3)
        values = functional.grid_sample(image[None, None], grid[None, None], align_corners=False)
        return values[0, 0, 0].unflatten(1, self.offsets.shape[:3])


class RayShortcut(nn.Module):
    """Score every direction from the ray that runs along it, with weights shared by all rays.

    The paper's head has to learn each of its 1,024 directions apart. Here one sample teaches
    them all. (B, N, 32, 32) patches give (B, 1024) direction logits, and (B, summary_size)
    features that do not depend on which way the fibre runs.
    """

    blur: Tensor

    def __init__(self, spheres: int, width: int) -> None:
        super().__init__()
        self.summary_size = 2 * (spheres + width)
        self.context = nn.Linear(2 * spheres, width)
        self.ray = nn.Linear(2 * spheres, width, bias=False)
        self.score = nn.Linear(width, 1, bias=False)
        directions = sphere_directions()
        self.register_buffer("blur", angular_kernel(directions, directions, 7.0), persistent=False)

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        mean, peak = patches.mean((2, 3)), patches.amax((2, 3))
        scale = peak[:, :3].mean(1, keepdim=True).clamp(min=0.0) + 0.2
        rays = (patches - mean[:, :, None, None]) * (3 / scale[:, :, None, None])
        opposite = rays.roll(rays.shape[2] // 2, 2).flip(3)
        lines = torch.cat([rays, opposite], 1).flatten(2).transpose(1, 2)
        context = self.context(torch.cat([mean, peak], 1) / scale)
        hidden = (self.ray(lines) + context[:, None]).relu()
        logits = 3 * self.score(hidden)[:, :, 0] @ self.blur.T
        along = (logits.detach().softmax(1)[:, None] @ hidden)[:, 0]
        return logits, torch.cat([mean / scale, peak, hidden.mean(1), along], 1)


def _layer(inputs: int, outputs: int, size: int, **options: int) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, size, **options)  # type: ignore[arg-type]
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class SpeDnr(nn.Module):
    """The two-headed network. With no arguments it is the one of the paper's Table I.

    (B, len(radii), 32, 32) patches, as `extract` cuts them, give (B, 1027): logits for the 1,024
    `sphere_directions`, logits for fibre and background, and the radius. `split_output` parts them.

    Args:
        radii: the spheres' radii in voxels.
        width: channels of the backbone.
        rays: channels of the `RayShortcut`; 0 leaves it out.
        separate_radius: let the radius loss train only the output layer, even in a single phase.
    """

    def __init__(
        self,
        radii: Sequence[float] = PAPER_RADII,
        width: int = 32,
        rays: int = 0,
        separate_radius: bool = True,
    ) -> None:
        super().__init__()
        self.separate_radius = separate_radius
        self.extract = SphericalPatches(radii)
        self.backbone = nn.Sequential(
            _layer(len(radii), width, 3, stride=2),
            _layer(width, width, 3, padding=1),
            _layer(width, width, 3, dilation=2),
            _layer(width, width, 3, dilation=4),
        )
        self.shortcut = RayShortcut(len(radii), rays) if rays else None
        self.tracer = nn.Sequential(
            _layer(width, 64, 3), _layer(64, 64, 1), nn.Flatten(), nn.Linear(64, DIRECTIONS)
        )
        self.gather = _layer(width, 64, 3)
        summary_size = self.shortcut.summary_size if self.shortcut else 0
        self.classifier = _layer(64 + summary_size, 64, 1)
        self.kind = nn.Linear(64, 2)
        self.radius = nn.Linear(64, 1)
        nn.init.ones_(self.radius.bias)

    def forward(self, patches: Tensor) -> Tensor:
        features = self.backbone(patches.contiguous(memory_format=torch.channels_last))
        directions, summary = self.tracer(features), self.gather(features)
        if self.shortcut is not None:
            ray_logits, ray_summary = self.shortcut(patches)
            directions = directions + ray_logits
            summary = torch.cat([summary, ray_summary[:, :, None, None]], 1)
        hidden = self.classifier(summary).flatten(1)
        radius = 1 + self.radius(hidden.detach() if self.separate_radius else hidden).relu()
        return torch.cat([directions, self.kind(hidden), radius], 1)


def split_output(output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Direction logits (B, 1024), fibre and background logits (B, 2), and radii (B,)."""
    return output[:, :DIRECTIONS], output[:, DIRECTIONS:-1], output[:, -1]


def weight_by_map(image: Tensor, foreground: Tensor) -> Tensor:
    """What the network reads behind a model: its map, shaded by the normalised image.

    A map is flat where fibres touch. The shading keeps a ridge along each of them.
    """
    return image.clamp(min=0.0).mul_(0.6).add_(0.5).mul_(foreground)


class SpeDnrLoss(nn.Module):
    """The direction, class and radius losses (Eqs. 4 to 7).

    A target row is (8,): two unit directions, 1 for fibre or 0 for background, and the radius.
    Background rows count in the class loss only.

    Args:
        spread: the width in degrees of the bell laid on each true direction. 0 gives all its
            weight to the nearest of the 1,024, as the paper does (Eq. 3).
        radius_weight: the weight of the radius loss.
        direction_weight: the weight of the direction loss.
    """

    directions: Tensor

    def __init__(
        self, spread: float = 0.0, radius_weight: float = 1.0, direction_weight: float = 1.0
    ) -> None:
        super().__init__()
        self.spread, self.radius_weight = spread, radius_weight
        self.direction_weight = direction_weight
        self.register_buffer("directions", sphere_directions(), persistent=False)

    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        fibre = target[:, 6] > 0.5
        loss = functional.cross_entropy(split_output(output)[1], (~fibre).long())
        if not fibre.any():
            return loss
        logits, _, radius = split_output(output[fibre])
        ways, sphere = target[fibre, :6].reshape(-1, 2, 3), self.directions.to(target)
        if self.spread:
            wanted = angular_kernel(ways, sphere, self.spread)
        else:
            wanted = functional.one_hot((ways @ sphere.T).argmax(-1), DIRECTIONS).to(target)
        loss = loss + self.direction_weight * functional.cross_entropy(logits, wanted.mean(1))
        return loss + self.radius_weight * functional.mse_loss(radius, target[fibre, 7])
