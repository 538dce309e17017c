"""The weights that a network can choose from, and which of them serve a problem."""

from functools import cache
from pathlib import Path

from mimodet.files.weights import Weights, load_weights

SHIPPED = Path(__file__).parent / "weights"
USUAL_CHANNEL = "rayleigh"


@cache
def shipped_weights() -> list[Weights]:
    return [load_weights(path) for path in sorted(SHIPPED.glob("*.safetensors"))]


def channel_of(weights: Weights) -> str:
    """The name of the model that they were trained on."""
    return weights.about.channel.partition(":")[0]


def is_shipped_channel(name: str) -> bool:
    return name in map(channel_of, shipped_weights()) and not Path(name).is_file()


def best_for(stock: list[Weights], rx: int, tx: int, order: int, any_size: bool) -> Weights | None:
    """Those that were trained at this size, or else any that may serve it."""
    stock = [weights for weights in stock if weights.about.qam == order]
    exact = [w for w in stock if w.about.rx == rx and w.about.least_tx <= tx <= w.about.tx]
    return next(iter(exact + stock * any_size), None)


def in_words(stock: list[Weights]) -> str:
    abouts = (weights.about for weights in stock)
    return " and ".join(f"{a.size} {a.qam}-QAM ({a.layers} layers)" for a in abouts) or "none"
