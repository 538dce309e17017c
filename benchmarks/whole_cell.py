"""What a cell's parts cost, and the companies' figures in the conformance study beside Sionna."""

import re
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from sionna.phy import channel, config, nr
from sionna.phy.channel import tr38901
from sionna.phy.utils import complex_normal

import mimodet
from benchmarks.capacity import least_snr
from benchmarks.harness import race
from benchmarks.sionna_links import CARRIER
from benchmarks.tables import ratio, row
from mimodet.simulation.plan import make_plan
from mimodet.studies.study import load_study, study_file

SLOTS, BATCH = 120, 4
PARTS = {
    "`interference:users=2`": {"impair": "interference:users=2,inr=0"},
    "`offset`, random for each user": {"impair": "offset:frequency=200,timing=2e-7,random=true"},
    "`adc:bits=6`": {"impair": "adc:bits=6"},
    "`evm`": {"impair": "evm:db=-30"},
    "`--harq 4`": {"harq": 4},
    "`polarization=dual`": {"channel": "uma:speed=3,polarization=dual"},
}


def parts():
    """At an SNR where nearly all blocks pass, so that the decoder's time stays the same."""
    row("with", "ms per slot", "over the plain link")
    link = {"rx": 16, "tx": 4, "grid": "624,dmrs=1", "code": "tb:mcs=9,layers=2", "snr": 20}
    plain = mimodet.Experiment(
        **link, channel="uma:speed=3", detectors="lmmse:estimator=smooth", slots=60
    )
    runs = [plain, *(replace(plain, **own) for own in PARTS.values())]
    first, *times = race(*((partial(mimodet.simulate, own), 1e3 * own.slots) for own in runs))
    for name, time in zip(["Nothing", *PARTS], [first, *times], strict=True):
        row(name, time, ratio(time, first))


def _sionna_bler(experiment, snr):
    """Of first transmissions, by Sionna's own blocks from end to end, with the true channel."""
    model, code = mimodet.channels.channel(experiment.channel), mimodet.coding.code(experiment.code)
    user = nr.PUSCHConfig(num_antenna_ports=code.layers, num_layers=code.layers)
    user.carrier.n_size_grid = experiment.grid.subcarriers // 12
    user.carrier.subcarrier_spacing = round(experiment.grid.spacing / 1e3)
    user.dmrs.additional_position, user.tb.mcs_index = 1, code.mcs
    source, speed = nr.PUSCHTransmitter(user), model.speed * model.carrier / CARRIER
    tdl = tr38901.TDL(
        model.model,
        int(model.model[1:]) * 1e-9,
        CARRIER,
        min_speed=speed,
        max_speed=speed,
        num_rx_ant=experiment.rx,
        num_tx_ant=code.layers,
    )
    draw = channel.GenerateOFDMChannel(tdl, source.resource_grid)
    receive, lost = nr.PUSCHReceiver(source, "perfect"), 0
    noise_var = code.layers * 10 ** (-snr / 10)
    for _ in range(SLOTS // BATCH):
        (x, bits), h = source(BATCH), draw(BATCH)
        y = channel.ApplyOFDMChannel()(x, h)
        found = receive(y + noise_var**0.5 * complex_normal(y.shape), noise_var, h)
        lost += int((found != bits).any(-1).sum())
    return lost / SLOTS


def calibration():
    """The SNR for 70% of the throughput, and first transmissions with the true channel."""
    config.seed = 1
    row(
        "test",
        "companies",
        "ideal code",
        "`known`",
        "`smooth`",
        "`ls`",
        "BLER at `known`'s SNR",
        "BLER at the companies' SNR",
    )
    for name, figure in load_study(study_file("conformance")).figures.items():
        if (theirs := figure.values.get("companies")) is None or "15kHz" not in name:
            continue
        changes = {"snr": [theirs + step for step in range(-3, 3)], "slots": 900, "seed": 1}
        changes |= {"detectors": "lmmse", "estimator": ["known", "smooth", "ls"]}
        experiment = mimodet.Experiment.from_table(figure.settings, Path(), changes)
        needed = [own["snr_db_needed"] for own in mimodet.simulate(experiment).summary()]
        once = replace(experiment, harq=None, snr=[needed[0], theirs], estimator="known")
        # Sionna has no code rate below 1/5, so both take MCS 3 for MCS 2.
        # Its 20 flooding iterations do about what 10 of our layered ones do.
        once = replace(once, code=re.sub(r"mcs=2\b", "mcs=3", once.code) + ",iterations=10")
        with redirect_stdout(sys.stderr):  # Sionna prints notes, which are no rows.
            pairs = [
                f"{own['bler']:.2f}; Sionna {_sionna_bler(once, own['snr_db']):.2f}"
                for own in mimodet.simulate(once)
            ]
        limit = least_snr(make_plan(experiment).link, 0.7)
        row(name, *(f"{value:.2f}" for value in (theirs, limit, *needed)), *pairs)
