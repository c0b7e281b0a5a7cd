"""Any microscope, and how one is set up for the theme of a scene."""

from dataclasses import replace

from neuron_monai.synthesis.draws import Rng, direction, log_uniform, sometimes
from neuron_monai.synthesis.microscope import Microscope


def any_microscope(rng: Rng) -> Microscope:
    """An instrument and a tissue, each of whose properties is drawn by itself."""
    defocus = rng.uniform(0.6, 0.99) if rng.random() < 0.26 else 0.0
    # With no pinhole there is little to gain from thin slices.
    z_ratio = log_uniform(rng, 0.8, 6) * (rng.uniform(1, 2) if defocus else 1)
    counting = rng.uniform(0.3, 1) if rng.random() < 0.18 else 0.0
    return Microscope(
        z_ratio=z_ratio,
        sigma=log_uniform(rng, 0.4, 2.0),
        z_sigma=max(log_uniform(rng, 0.9, 7) / z_ratio, 0.3),
        halo=sometimes(rng, 0.6, 0.08, 0.5),
        halo_sigma=rng.uniform(2, 8),
        coma=sometimes(rng, 0.12, 0.2, 1.2),
        coma_tail=tuple(direction(rng) * rng.uniform(5, 12)),
        glow=sometimes(rng, 0.25, 0.05, 0.5),
        defocus=defocus,
        cone=log_uniform(rng, 0.5, 1.3) * z_ratio**0.7,
        ringing=sometimes(rng, 0.12, 0.3, 1.5),
        absorption=sometimes(rng, 0.1, 0.7, 6),
        mottle=sometimes(rng, 0.55, 0.1, 0.45),
        hollow=sometimes(rng, 0.1, 0.3, 0.7),
        nucleus=float(rng.choice([1, rng.uniform(0, 0.5), rng.uniform(1.3, 3)])),
        nucleus_size=rng.uniform(0.45, 0.88),
        specks=sometimes(rng, 0.5, 10, 900),
        speck_level=log_uniform(rng, 0.5, 4),
        puncta=sometimes(rng, 0.55, 1, 35),
        punctum_level=log_uniform(rng, 3, 25),
        spines=sometimes(rng, 0.15, 4, 35),
        lumps=sometimes(rng, 0.3, 5, 60),
        haze=sometimes(rng, 0.15, 3, 200) * (not counting),
        texture=sometimes(rng, 0.6, 0.1, 1.6),
        membranes=sometimes(rng, 0.1, 0.7, 4),
        shot=log_uniform(rng, 0.3, 4) if counting else log_uniform(rng, 0.003, 0.8),
        counting=counting,
        grain=sometimes(rng, 0.3, 0.4, 1.3) * (not counting),
        flicker=sometimes(rng, 0.4, 0.02, 0.15),
        jitter=sometimes(rng, 0.08, 0.05, 0.4),
        stripes=sometimes(rng, 0.12, 0.005, 0.05),
        pattern=sometimes(rng, 0.08, 0.02, 0.1),
    )


def suited(rng: Rng, scope: Microscope, theme: str) -> Microscope:
    """The microscope, as it tends to be set up for a theme."""
    if theme == "neuropil":
        # Where fibres fill the view they are the texture, and only a fine lens parts them.
        scope = replace(scope, sigma=log_uniform(rng, 0.5, 1.1), z_sigma=log_uniform(rng, 1, 5.5))
        scope = replace(scope, z_ratio=log_uniform(rng, 0.8, 2), defocus=0, coma=0)
        return replace(scope, specks=0.1 * scope.specks, puncta=0.2 * scope.puncta, membranes=0)
    if theme in ("large_somas", "tapered_somas"):
        # A few thick slices through a cell, perhaps by a spinning disc, which leaves a pattern.
        z_ratio = log_uniform(rng, 1, 9)
        return replace(
            scope,
            z_ratio=z_ratio,
            z_sigma=max(log_uniform(rng, 1, 7) / z_ratio, 0.3),
            defocus=sometimes(rng, 0.5, 0.15, 0.8),
            cone=log_uniform(rng, 0.5, 1.3) * z_ratio,
            pattern=sometimes(rng, 0.4, 0.03, 0.15),
            absorption=0,
            lumps=0,
        )
    if theme in ("varicosities", "organs", "widefield_tufts", "dim_tufts", "fragments"):
        scope = replace(
            scope,
            z_ratio=log_uniform(rng, 0.8, 2.2),
            sigma=log_uniform(rng, 0.6, 1.5),
            z_sigma=log_uniform(rng, 1.5, 5.5),
            cone=log_uniform(rng, 0.5, 1.5),
            streaks=sometimes(rng, 0.25, 0.15, 0.6),
            ringing=0,
        )
        if rng.random() < 0.6:
            scope = replace(scope, counting=0, absorption=0, defocus=0, haze=0, pattern=0)
            scope = replace(scope, shot=log_uniform(rng, 0.01, 0.4))
    if theme == "widefield_tufts":
        return replace(scope, defocus=rng.uniform(0.75, 0.99), haze=0, counting=0, shot=0.02)
    if theme == "dim_tufts":
        # The tissue is lost in the noise.
        scope = replace(scope, texture=0.2 * scope.texture, membranes=0, puncta=0.1 * scope.puncta)
        return replace(scope, specks=0.1 * scope.specks, defocus=0, absorption=0, haze=0, grain=0)
    if theme == "fragments":
        scope = replace(scope, defocus=0, absorption=0, haze=0, counting=0, spines=0, coma=0)
        return replace(
            scope,
            sigma=log_uniform(rng, 0.5, 1.1),
            z_sigma=log_uniform(rng, 1, 3),
            mottle=rng.uniform(0.25, 0.6),
            puncta=sometimes(rng, 0.6, 0.5, 4),
            grain=rng.uniform(0.5, 1.1),
            halo=0,
            glow=0,
        )
    if theme == "varicosities":
        ruffles, lumps = sometimes(rng, 0.85, 0.35, 0.9), sometimes(rng, 0.9, 10, 60)
        return replace(scope, ruffles=ruffles, lumps=lumps, hollow=0, spines=0)
    return scope
