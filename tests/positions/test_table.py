from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from eegtrigd.errors import ConfigError
from eegtrigd.positions.coil import read_coil_positions
from eegtrigd.report.session.trials import LandedTrial

# Trial 2 is a catch trial.
TRIALS = [
    LandedTrial(SimpleNamespace(trial=trial), None, pulse, bool(pulse))
    for trial, pulse in enumerate([1, None, 2], start=1)
]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x_mm,y_mm\n1.5,-2\n10,4.25\n", "utf-8"),
        ("Trial;X (mm);Y (mm)\r\n3;10;4,25\r\n1;1,5;-2\r\n;;\r\n", "utf-8-sig"),
        ("pulse\tx\ty\r\n1\t1,5\t\N{MINUS SIGN}2\r\n2\t1E1\t4,25\r\n", "utf-16"),
        ("sep=;\nx [mm];y [mm];µV, left\n1,5;-2;a\n10;4,25;b\n", "cp1252"),
        ('trial,x,y\r1,"1,5",-2\r2,,\r3,10,"4,25"', "utf-8"),
        ("# Units: mm\n# x, y of the coil\npulse,x,y\n1.0,1.5,-2\n# moved\n2.0,10,4.25", "utf-8"),
        ("Coil x and y; p01\n\npulse;x;y;\n;(mm);(mm);\n1,0;1,5;-2;\n2;10;4,25;\n", "utf-16-le"),
        ("Coil, x, y\nx,y\nmm,mm\n1.5,-2\n10,4.25\n", "utf-8"),
        ("# pulse x y\n1.0e+00  1.5 -2\n2.0e+00 10 4.25\n", "utf-8"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "coil.csv").write_bytes(text.encode(encoding))
    expected_mm = [[1.5, -2], [np.nan, np.nan], [10, 4.25]]
    np.testing.assert_array_equal(
        read_coil_positions(tmp_path / "coil.csv", TRIALS).positions_mm, expected_mm
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "column names"),
        ("PK\x03\x04", "workbook"),
        ("a,b\n1,2\n", "needs the columns x_mm and y_mm"),
        ("x (cm),y (cm)\n1,2\n3,4\n", "needs the columns x_mm and y_mm"),
        ("x,y\n1,5,2,5\n3,4\n", "line 2 has 4 cells.*decimal commas"),
        ("x;y\n1.234,5;2\n3;4\n", "line 2 has '1.234,5'"),
        ("x,y\n1,2\ninf,4\n", "line 3 has 'inf'"),
        ("x,y\n1,2\n", "1 rows, but the session has 2 pulses"),
        ("trial,x,y\n0,1,2\n1,3,4\n", "run from 1 to 3"),
        ("trial,x,y\n1,1,2\n1,3,4\n", "repeats trial 1"),
        ("x,y\n0.001,0.002\n0.003,0.004\n", "in millimetres"),
        ("x,y\n1,2\n3000,4\n", "in millimetres"),
        ("x,y\ncm,cm\n1,2\n3,4\n", "line 2 gives the unit as cm"),
        ("# Units: cm\nx,y\n1,2\n3,4\n", "line 1 gives the unit as cm"),
        ("pulse,x,y\n1.5,1,2\n2,3,4\n", "line 2 is for pulse 1.5"),
        ("x,y\n1,2\nx,y\n3,4\n", "line 3 has 'x'"),
        ("x,y\nn/a,1\n2,\n", "no trial has a whole position"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "coil.csv").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        read_coil_positions(tmp_path / "coil.csv", TRIALS)


def test_a_device_is_not_opened():
    with pytest.raises(ConfigError, match="it is a device"):
        read_coil_positions(Path("/dev/null"), TRIALS)
