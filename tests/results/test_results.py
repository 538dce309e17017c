import math

import pandas
import pytest
from matplotlib import pyplot
from scipy.stats import norm
from support import read_csv, simulate

import mimodet


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_pandas_reads_the_rows_and_the_file(tmp_path):
    results = simulate(tmp_path, snr=[5, 10], detectors=["lmmse", "ep:iterations=2,damping=0.5"])
    table = pandas.DataFrame(results.rows)
    pandas.testing.assert_frame_equal(pandas.read_csv(tmp_path / "results.csv"), table)
    assert (table.ber == table.bit_errors / (16 * table.vectors)).all()
    assert (table.seconds_per_vector > 0).all()
    assert mimodet.Results.load(tmp_path).rows == results.rows


def test_the_snr_needed_for_a_target():
    results = simulate(channel="awgn", qam=4, snr="4:1:10", min_errors=3000)
    (curve,) = results.summary(1e-2)
    assert curve["snr_db_needed"] == pytest.approx(20 * math.log10(norm.isf(1e-2)), abs=0.05)
    assert results.summary(1e-9)[0]["snr_db_needed"] is None


def test_a_curve_ends_at_its_last_point_with_errors():
    results = simulate(rx=8, snr=[5, 10, 40], detectors=["lmmse", "ep"], vectors=500)
    (ax,) = results.plot().axes
    assert {x for line in ax.lines for x in line.get_xdata()} == {5, 10}
    assert [text.get_text() for text in ax.get_legend().texts] == ["lmmse", "ep"]


def test_a_curve_without_any_errors_is_named_as_such():
    results = simulate(rx=8, snr=40, detectors=["mf", "ep"], vectors=100)
    (ax,) = results.plot().axes
    assert [text.get_text() for text in ax.get_legend().texts] == ["mf", "ep (no errors)"]
    (ax,) = results.plot(curves="ep").axes  # Its bound is all that there is to show.
    assert [y for line in ax.lines for y in line.get_ydata()] == [results.rows[1]["ber_high"]]


def test_with_intervals_a_point_without_errors_is_drawn_as_a_bound():
    results = simulate(rx=8, snr=[5, 10, 40], detectors=["lmmse", "ep"], vectors=500)
    (ax,) = results.plot(intervals=True).axes
    curves = [line for line in ax.lines if line.get_linestyle() == "-"]
    bounds = [line for line in ax.lines if line.get_marker() == "v"]
    assert ax.get_yscale() == "log"
    assert [list(line.get_xdata()) for line in curves] == [[5, 10], [5, 10]]
    assert len({line.get_marker() for line in curves}) == 2
    assert bounds[0].get_xydata().tolist() == [[40, results.rows[2]["ber_high"]]]
    assert "upper bound" in ax.get_legend().get_texts()[-1].get_text()


def test_labels_stay_text(tmp_path):
    labels = ["=SUM(A1)", r"$\broken{$", "_mine", 'a,"b"']
    results = simulate(tmp_path, detectors=dict.fromkeys(labels, "lmmse"), vectors=100)
    assert [row["detector"] for row in read_csv(tmp_path / "results.csv")] == [
        "'=SUM(A1)",
        *labels[1:],
    ]
    assert [text.get_text() for text in results.plot().axes[0].get_legend().get_texts()] == labels


@pytest.mark.filterwarnings("error:constrained_layout")
def test_a_plot_of_very_many_curves_keeps_its_axes(tmp_path):
    detectors = ["cg", "jacobi", "gauss-seidel"]
    simulate(tmp_path, detectors=detectors, sweep="iterations=1:1:15", vectors=10)
    assert (tmp_path / "streams.png").exists()
