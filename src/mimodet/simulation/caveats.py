"""What may mislead in an experiment that can be run."""

import itertools
import math
from collections.abc import Iterator

from mimodet.channels.gain import excess_gain, noise_factor, true_gain
from mimodet.detectors.learned import domain
from mimodet.detectors.learned.base import Network
from mimodet.detectors.learned.unfolded import Unfolded
from mimodet.impairments.interference import Interference
from mimodet.links.base import Link
from mimodet.parts.uses import Use, offered, without_effect
from mimodet.simulation.plan import Curve, Plan
from mimodet.simulation.provenance import curve_algorithms


def find_caveats(plan: Plan, of_run: set[Use]) -> list[str]:
    """`of_run` is what the call to run the plan offers, such as a directory."""
    cases, caveats = [], []
    for curve in plan.curves:
        parts = curve_algorithms(curve.receiver, curve.link).values()
        uses = offered(curve.link.offers | of_run, parts)
        cases += [("", curve.settings, uses), *((part.name, part, uses) for part in parts)]
        caveats += [
            *curve.link.caveats(curve.receiver),
            *_of_training(curve),
            *_of_untold_error(curve),
            *_of_gain(curve.link),
            *_of_interferers(curve.link),
        ]
        if (slots := curve.settings.slots) and slots % (run := curve.link.slots_per_draw):
            whole = slots - slots % run + run
            caveats.append(f"slots is {slots}, and becomes {whole}: harq runs {run} in a row")
        if curve.settings.metric == "throughput" and curve.settings.target >= 0.5:
            caveats.append(
                "with the metric throughput, target is an error rate. For a share of the greatest "
                "throughput, use the metric throughput_mbps or throughput_share"
            )
    return [*without_effect(cases), *dict.fromkeys(caveats)]


def about_network(curve: Curve) -> tuple[str, int | None]:
    """The note and the number of parameters that are kept with its counts."""
    if (network := _network(curve)) is None:
        return "", None
    size = curve.link.rx, curve.link.tx, curve.link.qam
    return network._note(*size), network._parameter_count(*size)


def _network(curve: Curve) -> Network | None:
    """If the curve detects with one as it was trained."""
    network = getattr(curve.receiver, "detector", curve.receiver)
    trains_on_pilots = isinstance(network, Unfolded) and Use.BLOCKS in curve.link.offers
    return network if isinstance(network, Network) and not trains_on_pilots else None


def _of_training(curve: Curve) -> list[str]:
    link, network = curve.link, _network(curve)
    if network is None:
        return []
    H = link.with_powers(link.channel.draw(domain.sample_size(link.rx, link.tx), link.rx, link.tx))
    snrs = [link.decibels(point, "snr") for point in curve.settings.points]
    return network._far_from_training(H, snrs, link.qam)


def _of_gain(link: Link) -> Iterator[str]:
    model = link.channel
    if excess_gain(model) == 1:
        return
    measured = f"{model} has a mean gain of {true_gain(model, link.rx, link.tx):.3g}, as measured"
    advice = "To count the SNR against another gain, let its method mean_gain(rx, tx) return that"
    if noise_factor(model) != 1:
        yield f"{measured}, and the SNR and Eb/N0 are counted against that. {advice}"
    else:
        yield (
            f"{measured}, but keeps the noise of the model that it derives from. So the SNR at the "
            f"antennas is {10 * math.log10(excess_gain(model)):+.1f} dB off the axis. {advice}"
        )


def _of_interferers(link: Link) -> Iterator[str]:
    for part in link.impair or ():
        if isinstance(part, Interference) and part._lacks_users(link.cell):
            yield (
                f"{part}: the channels hold too few users besides those who are served, so the "
                "interferers' come from the model tdl. To choose, give them a channel, as in "
                "interference:channel=uma"
            )


def _of_untold_error(curve: Curve) -> Iterator[str]:
    link, points = curve.link, curve.settings.points
    for point in itertools.islice(
        (p for p in points if link.error_power > link.known_noise_var(p)), 1
    ):
        yield (
            f"from {point:g} dB on, the error in H outweighs the noise, and detectors are not told "
            "of it, so error rates may rise with the SNR. csi_aware (--csi-aware) tells them, as "
            "is the default except in files of format 1"
        )
