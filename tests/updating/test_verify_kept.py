from dataclasses import replace

import piezoembed as pe


def test_verify_fails_if_the_kept_results_are_not_the_models():
    model = pe.gallery.plate(4, 2, 2).with_electrodes(top="grounded")
    modes = pe.solve_modes(model, 8)
    k = pe.coupling_factors(model, modes)
    measured = pe.MeasuredMode(k.argmax(), 0.99 * modes.hz[k.argmax()], k_eff=1.05 * k.max())
    updated = pe.update(model, [measured], rank_causes=False).updated
    response = replace(updated.kept.response, constant=1.01 * updated.kept.response.constant)
    wrong = updated.with_kept(replace(updated.kept, response=response))
    assert pe.verify(updated).passed
    assert [text[:33] for text in pe.verify(wrong).failures] == [
        "the response that the model keeps"
    ]
