"""A value in the wrong unit is told so, in a run and in a batch alike."""

import pytest
from batch_helpers import write_table
from devices import modal_job, modal_model

import piezoembed as pe

SLIPS = [
    (
        {"hz": 1.01},
        None,
        r"1.01 Hz is about a thousand times too low for the model's mode 1.*in kHz\?",
    ),
    ({"hz": 0.00099}, None, r"a million times too low.*in MHz\?"),
    ({"hz": 990e3}, None, "a thousand times too high.*under a heading of kHz"),
    ({"hz": 990e3, "antiresonance_hz": 999e3}, None, "a thousand times too high"),
    ({"hz": 990, "antiresonance_hz": 1.02}, None, r"1.02 Hz is .* too low.*in kHz\?"),
    ({"hz": 0.99, "antiresonance_hz": 1020}, None, r"0.99 Hz is .* too low.*in kHz\?"),
    ({"hz": 990}, 1.1e-6, "a thousand times too high.*in pF, and read as nF"),
    ({"hz": 990}, 1.1e-12, "a thousand times too low.*in nF, and read as pF"),
    ({"hz": 990}, 1.1, r"10⁹ times too high.*in nF\?"),
]


@pytest.mark.parametrize(("target", "farads", "message"), SLIPS)
def test_a_run_and_a_batch_name_the_unit(tmp_path, target, farads, message):
    job = modal_job(tmp_path, [1000, 2000, 3000], {"top": [0.02, 0.01, 0]})
    capacitance = [{"farads": farads}] if farads else None
    with pytest.raises(pe.InputError, match=message):
        pe.run_job(job.replace(target=[{"mode": 1, **target}], capacitance=capacitance))
    header = ["case", *(f"mode_1_{key}" for key in target), "capacitance_farads"]
    rows = ["slip", *target.values(), farads], ["good", *[990, 1000][: len(target)], 1e-9]
    batch = pe.run_cases(job, write_table(tmp_path / "units.csv", header, *rows), tmp_path / "out")
    assert [one.status for one in batch.outcomes] == ["failed", "done"]
    with pytest.raises(pe.InputError, match=message):
        pe.load(tmp_path / "out", case="slip")


def test_a_frequency_without_a_mode_number_is_told_too():
    model = modal_model([1000, 2000, 3000], top=[0.02, 0.01, 0])
    run = pe.update(model, [pe.MeasuredMode(None, 990), pe.MeasuredMode(None, 2.01)])
    assert [one.kind for one in run.warnings] == ["unpaired"]
    assert "Is it in kHz?" in run.warnings[0].message
