"""Networks that users write in PyTorch."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from support import ROOT, case, counts, read_csv, simulate

import mimodet
from mimodet.files.weights import load_weights
from mimodet.training.trainer import Trainer

EXAMPLE = ROOT / "examples/own_network.py"
SIZE = {"rx": 8, "tx": 4, "qam": 16}
pytestmark = pytest.mark.filterwarnings("ignore:.* was trained at")


class Filter(torch.nn.Module):
    """LMMSE with a learned scale on its variance, in any of the forms of an output."""

    def __init__(self, form, qam):
        super().__init__()
        self.form, self.qam, self.scale = form, qam, torch.nn.Parameter(torch.ones(1))

    def forward(self, y, H, noise_var):
        model = mimodet.RealModel(y, H, noise_var, self.qam)
        mean, variance = model.cavity(2 + 0 * model.matched, 0 * model.matched)
        variance = variance * self.scale
        z = torch.complex(mean[:, ::2], mean[:, 1::2])
        logits = -((mean[..., None] - model.levels) ** 2) / (2 * variance[..., None])
        return {
            "real": (mean, variance),
            "complex": [(z, 2 * variance[:, ::2])],
            "logits": logits,
            "mean": z * self.scale,
            "wide": torch.cat([z, z], 1) * self.scale,
            "array": np.zeros(3),
            "negative": (mean, -variance),
            "flat": (mean, variance[:, 0]),
            "empty": [],
            "fixed": (mean, 1.0),
        }[self.form]


class Mine(mimodet.Network):
    name = "mine"

    form: str = "real"

    def build(self, rx, tx, qam):
        return Filter(self.form, qam)


@pytest.fixture
def train(tmp_path):
    mimodet.register(Mine)

    def run(spec, **more):
        settings = (
            SIZE | {"snr": 12, "steps": 1, "learning_rate": 1e-9, "batch": 8, "threads": 1} | more
        )
        return mimodet.train(spec, out=tmp_path / "w.safetensors", **settings)

    return run


@pytest.fixture
def lep():
    return runpy.run_path(EXAMPLE)["LearnedEP"]


def test_the_real_model():
    problem = case(5, 3, 4, 10, dtype=complex)
    y, H, x = problem.y, problem.H, problem.qam.points[problem.sent]
    noise = torch.full((4,), problem.noise_var, dtype=torch.double)
    model = mimodet.RealModel(torch.tensor(y), torch.tensor(H), noise, problem.qam)
    residual = model.y.numpy() - np.matvec(model.H.numpy(), x.view(float))
    np.testing.assert_allclose(residual, (y - np.matvec(H, x)).view(float))
    np.testing.assert_allclose(model.gram, model.H.mT @ model.H, atol=1e-12)
    np.testing.assert_allclose(model.matched, (model.y[:, None] @ model.H)[:, 0])
    found = model.posterior(model.matched[0] / 5, torch.tensor(0.3, dtype=torch.double))
    logits = -((model.matched[0, :, None].numpy() / 5 - problem.qam.levels) ** 2) / 0.6
    np.testing.assert_allclose(found, reference.moments(logits, problem.qam.levels))


@pytest.mark.parametrize("form", ["real", "complex", "logits"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_each_form_of_belief_gives_its_llrs(train, form, dtype):
    problem = case(8, 4, 30, 12, dtype=dtype, vectors=20)
    problem = problem.but(y=1e3 * problem.y, H=1e3 * problem.H, noise_var=1e6 * problem.noise_var)
    network = train(f"mine:form={form}")
    found, expected = (problem.run(own, soft=True) for own in (network, "lmmse"))
    np.testing.assert_allclose(found.llr, expected.llr, rtol=2e-3, atol=2e-3)
    assert np.array_equal(problem.run(network).indices, expected.indices)
    assert found.variance.mean() == pytest.approx(
        np.mean(abs(found.estimate - problem.qam.points[problem.sent]) ** 2), rel=0.2
    )


def test_a_mean_alone_decodes_as_well(train):
    link = SIZE | {"snr": 5.5, "code": "ldpc:k=200,n=400", "vectors": 10_000}
    ours, lmmse = simulate(**link, detectors=[train("mine:form=mean"), "lmmse"])
    assert 0.03 < lmmse["bler"] < 0.7
    assert ours["bler"] < 1.3 * lmmse["bler"]


@pytest.mark.parametrize(
    "link",
    [
        {"grid": 24, "channel": "tdl", "code": "tb:mcs=14", "slots": 10, "snr": 6},
        {"channel": "gauss-markov", "pilot_blocks": 1, "data_blocks": 2, "trials": 2},
        {"code": "ldpc", "vectors": 2560, "snr": 5},
    ],
    ids=["slots", "blocks", "coded"],
)
def test_every_kind_of_link(train, link):
    ours, lmmse = simulate(**SIZE | link, detectors=[train("mine:form=logits"), "lmmse"])
    assert ours["symbol_errors"] == pytest.approx(lmmse["symbol_errors"], rel=0.01)
    assert ours["block_errors"] == pytest.approx(lmmse["block_errors"], abs=1)


def test_the_example_gains_over_ep_from_the_command_line(command):
    flags = f"--plugin {EXAMPLE} --rx 12 --tx 8 --qam 16"
    out, _ = command(f"train lep {flags} --snr 15:21 --steps 150 --threads 1 --out w.safetensors")
    assert "--plugin" in out
    line = f"simulate {flags} --snr 17 --vectors 30000 -d lep:weights=w.safetensors"
    command(f"{line} --baseline ep:iterations=3 --out run")
    assert float(read_csv("run/results.csv")[0]["ber_ratio_high"]) < 1
    command(f"{line} --sweep layers=1,2,3 --out depth")
    rates = [float(row["ser"]) for row in read_csv("depth/results.csv")]
    assert rates[0] > rates[1] > rates[2] == float(read_csv("run/results.csv")[0]["ser"])
    assert "with 4 layers" in command(f"{line},layers=4", code=2)[1]


def test_training_draws_the_number_of_streams(train, lep, monkeypatch):
    real, sizes = mimodet.RealModel.__init__, set()

    def note(self, y, H, noise_var, qam):
        sizes.add((H.shape[2], round(float(H.shape[2] / noise_var.median()) ** 0.5)))
        real(self, y, H, noise_var, qam)

    monkeypatch.setattr(mimodet.RealModel, "__init__", note)
    network = train("lep", tx="2:4", steps=9, batch=64)
    assert sizes == {(2, 4), (3, 4), (4, 4)}  # At 12 dB each.
    assert "--tx 2,3,4" in load_weights(network.weights).about.command
    with pytest.warns(UserWarning, match="trained at 8×2 to 4, and may do worse at 12×6"):
        assert case(12, 6, 200, 16).ser(network) < 0.03


def test_weights_serve_one_size_unless_the_class_says_otherwise(train):
    with pytest.raises(ValueError, match=r"is for 8×4 16-QAM.*--plugin"):
        case(8, 3, 2, 12).run(train("mine"))


def test_options_come_from_the_file_and_must_not_contradict_it(train):
    path = train("mine:form=logits").weights
    assert (network := mimodet.detector("mine", weights=path)).form == "logits"
    assert mimodet.detector(str(network)) == network
    with pytest.raises(ValueError, match=r"form is real, but .* was trained with logits"):
        mimodet.detector("mine:form=real", weights=path)


def test_a_default_depth_does_not_cut_a_deeper_network(train, lep):
    @mimodet.register
    class Shallow(lep):
        name = "shallow"
        layers: int = 2

    network = train("shallow:layers=4")
    assert network.layers == len(network.module(8, 4, mimodet.QAM(16)).steps) == 4


def test_a_changed_module_is_noticed(command):
    Path("net.py").write_text(text := EXAMPLE.read_text())
    flags = "--plugin net.py --rx 4 --tx 2 --qam 4 --snr 5"
    command(f"train lep {flags} --steps 2 --out w.safetensors")
    command(line := f"simulate {flags} -d lep:weights=w.safetensors --vectors 50 --out run")
    Path("net.py").write_text(text.replace("1e-3 *", "0.002 *"))
    assert "source of lep has changed" in command(line)[1]
    Path("net.py").write_text(text.replace("zeros(layers, 3)", "zeros(layers, 4)"))
    assert "doubts is [3, 3] in the file and [3, 4] in the module" in command(line, code=2)[1]


def test_a_module_that_is_edited_in_a_notebook_is_built_again(train, monkeypatch):
    network, problem = train("mine:form=mean"), case(8, 4, 20, 30)
    before = problem.run(network).estimate

    class Negated(Filter):
        def forward(self, *arguments):
            return -super().forward(*arguments)

    monkeypatch.setitem(globals(), "Filter", Negated)
    np.testing.assert_allclose(problem.run(network).estimate, -before)


@pytest.fixture
def interrupted(command, monkeypatch):
    """Trains net.py for 11 of 12 steps. Returns the command, and a list of all steps that start."""
    real, steps = Trainer._step, []

    def step(self):
        steps.append(self.descent.step)
        if len(steps) == 12:
            raise KeyboardInterrupt
        real(self)

    def interrupt(text, flags=""):
        Path("net.py").write_text(text)
        line = "train lep --plugin net.py --rx 2 --tx 2 --qam 4 --snr 5 --steps 12 --batch 2"
        command(line := f"{line} {flags} --out w.safetensors", code=130)
        return line, steps

    monkeypatch.setattr(Trainer, "_step", step)
    monkeypatch.setattr("mimodet.training.trainer._VALIDATION_BATCHES", 1)
    return interrupt


FADED = """
@mimodet.register
class Faded(mimodet.channels.Rayleigh):
    name = "faded"

    def sample(self, draws):
        return 0.9 * super().sample(draws)
"""


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("four learned", "some learned", None),
        ("1e-3 *", "2e-3 *", "the source of lep has changed"),
        ('"learning_rate": 0.03', '"learning_rate": 0.01', "the source of lep has changed"),
        ("0.9 *", "0.8 *", "the source of faded has changed"),
        ("or 3", "or eval('3')", "the source of lep is unknown: it uses eval"),
    ],
)
def test_edited_code_trains_from_the_start(command, interrupted, old, new, reason):
    line, steps = interrupted(text := EXAMPLE.read_text() + FADED, "--channel faded")
    checkpoint = Path("w.safetensors.checkpoint").read_bytes()
    Path("net.py").write_text(text.replace(old, new))
    messages = command(line)[1]
    assert steps[12] == (0 if reason else 10)
    if reason:
        assert f"training starts again: {reason}" in messages
        assert Path("w.safetensors.superseded").read_bytes() == checkpoint


def test_a_checkpoint_of_other_shapes_is_refused(command, interrupted):
    line, _ = interrupted(text := EXAMPLE.read_text())
    Path("net.py").write_text(text.replace("zeros(layers, 3)", "zeros(layers, 4)"))
    assert "doubts is [3, 3] there and [3, 4] here" in command(line, code=2)[1]
    assert Path("w.safetensors.checkpoint").exists()


@pytest.mark.parametrize("base", [Mine, mimodet.detectors.OAMPNet])
def test_the_loss_can_be_replaced(train, base):
    seen = []

    @mimodet.register
    class Own(base):
        name = "own"
        training = {"batch": 3}  # noqa: RUF012

        def loss(self, outputs, x, qam):
            seen.append(x.shape)
            return 0 * super().loss(outputs, x, qam)

    tensors = load_weights(train("own", steps=3, learning_rate=0.1, batch=None).weights).tensors
    assert all((values == 1).all() for values in tensors.values())
    assert set(seen) == {(3 if base is Mine else 96, 4)}


class Noisy(mimodet.Network):
    name = "noisy"

    def build(self, rx, tx, qam):
        class Dense(torch.nn.Sequential):
            def forward(self, y, H, noise_var):
                return super().forward(mimodet.RealModel(y, H, noise_var, qam).matched / rx)

            def to(self, device):
                DEVICES.append(device)
                return super().to(device)

        first = torch.nn.Linear(2 * tx, 9), torch.nn.BatchNorm1d(9), torch.nn.Dropout(0.1)
        return Dense(*first, torch.nn.Linear(9, 2 * tx))


DEVICES = []


@pytest.mark.filterwarnings("error:training starts again")
@pytest.mark.parametrize("is_mixed", [False, True])
def test_dropout_and_running_means_resume_exactly(train, monkeypatch, is_mixed):
    settings = {"steps": 70, "learning_rate": 0.02, "device": "cpu", "mixed_precision": is_mixed}
    before = torch.get_rng_state()
    whole = load_weights(train(mimodet.register(Noisy)(), **settings).weights)
    assert torch.equal(torch.get_rng_state(), before)
    assert DEVICES.pop() == torch.device("cpu")
    assert whole.tensors["1.num_batches_tracked"] in (50, 70)
    real = Trainer._step

    def step(self):
        if self.descent.step == 55:
            raise KeyboardInterrupt
        real(self)

    DEVICES.clear()  # The network reaches this list, so it counts as its code.
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Trainer, "_step", step)
        train("noisy", **settings)
    DEVICES.clear()
    assert load_weights(train("noisy", **settings).weights).digest == whole.digest
    other = train("noisy", **settings | {"mixed_precision": not is_mixed})
    assert load_weights(other.weights).digest != whole.digest


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("mine:form=wide", r"complex64 \[8, 8\]; expected a complex mean \[8, 4\]"),
        ("mine:form=array", "returned a ndarray"),
        ("mine:form=negative", "a negative variance"),
        ("mine:form=flat", r"a variance of torch.float32 \[8\]"),
        ("mine:form=empty", "0 of 1 layers"),
        ("mine:layers=3", "1 of 3 layers"),
        ("mine:form=fixed", "does not depend on any parameter"),
    ],
)
def test_wrong_outputs_are_named(train, spec, message):
    with pytest.raises(ValueError, match=message):
        train(spec)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"build": mimodet.Network.build}, "does not define build"),
        ({"build": lambda *_: 3}, "returned int; expected a torch.nn.Module"),
        ({"build": lambda *_: torch.nn.ReLU()}, "no parameters"),
        ({"loss": lambda *_: 0.5}, "the loss is 0.5"),
        ({"training": {"step": 3}}, "Did you mean 'steps'"),
        ({"training": {"steps": -3}}, "steps is -3"),
    ],
)
def test_wrong_classes_are_named(train, members, message):
    with pytest.raises(ValueError, match=message):
        train(type("Wrong", (Mine,), members)())


def test_a_nan_is_refused(train):
    network = train("mine")
    network._running(8, 4, mimodet.QAM(16)).module.scale[0] = np.nan
    with pytest.raises(ValueError, match="mine returned NaN"):
        case(8, 4, 2, 12).run(network)


def test_threads_change_no_count(train, lep):
    link = SIZE | {"detectors": [train("lep")], "vectors": 5000}
    assert counts(simulate(**link, threads=1)) == counts(simulate(**link, threads=3))
