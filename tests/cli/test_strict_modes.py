from small_models import chain

import piezoembed as pe


def test_strict_modes_fails_on_a_warning_and_still_lists_them(cli, tmp_path):
    pe.save(pe.Model(chain(4), chain(4) @ chain(4)), file := tmp_path / "chain.h5")
    assert cli("modes", file, "-n", "3", "--strict").status == 0
    assert cli("modes", file, "-n", "9").status == 0
    result = cli("modes", file, "-n", "9", "--strict", "--json")
    assert result.status == 1 and len(result.json["frequencies_hz"]) == 4
