"""A case file means the same however it was saved, or is refused with the cause."""

import random
import re

import pytest

import plants
from plants.opf.case import read_case
from plants.opf.syntax import MAX_BYTES
from tests.support.power_cases import branch, bus, case_text, cost, gen

TEXT = case_text(
    bus=[bus(10, kind=3), bus(35, 90.5)],
    gen=[gen(10, 200), gen(35, 200, -5)],
    gencost=[cost(10), cost(30, 0.5)],
    branch=[branch(10, 35, rating=60)],
)
SIGNED = "% Données de Müller\n" + TEXT


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "case.m"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return repr(read_case(path, "pglib"))

    return read


ENCODINGS = ["utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SAME = {
    **{encoding: SIGNED.encode(encoding) for encoding in ENCODINGS},
    "mark and latin-1": b"\xef\xbb\xbf" + SIGNED.encode("latin-1"),
    "ellipsis in cp1252": ("% see… mpc.baseMVA = 1;\n" + TEXT).encode("cp1252"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": SIGNED.replace("\n", "\r"),
    "no last newline": TEXT.rstrip(";\n"),
    "commas": re.sub(r"(?<=\d)\t", ",", TEXT),
    "commas and spaces": re.sub(r"(?<=\d)\t", " , ", TEXT),
    "no-break spaces": TEXT.replace("\t", "\xa0"),
    "no semicolons": TEXT.replace(";", ""),
    "one line": TEXT.replace(";\n", "; ").replace("[\n", "["),
    "blank lines": TEXT.replace("\n", "\n \n"),
    "dots": TEXT.replace("\t90.5", "... it's ] 7\n90.5...\n").replace("= [", "= ...\n["),
    "comments": TEXT.replace(";\n", '; % it\'s "this" ]; [ ... 5\n'),
    "octave": TEXT.replace(";\n", "; # 1 2 ]\n") + "endfunction\n",
    "commented row": TEXT.replace("gen = [\n", "gen = [\n%\t10\t0\t0;\n"),
    "block comments": TEXT + " %{\n%{\n[\n%}\nmpc.baseMVA = 5;\n%}\n%{ only a line\n",
    "exponents": TEXT.replace("90.5", "+9.05E+1").replace("200", "2d2").replace("0.5", ".5"),
    "names": TEXT + "mpc.bus_name = {\n'50% ]; it''s ...';\n\"b % }\"\n};\nmpc.areas = [1 2]';\n",
    "empty extensions": TEXT + "mpc.bus3p = [];\nmpc.own = {};",
    "script": TEXT.partition("\n")[2],
    "other name": TEXT.replace("mpc", "grid").replace("grid = example", "[grid] = example()"),
    "end": TEXT + "return;\nend\n",
}
REFUSED = {
    "three phases": (TEXT + "mpc.bus3p = [1 3 12.47];", r"line 19: three-phase.*mpc\.bus3p"),
    "links": (TEXT + "mpc.buslink = [1 10 1 1];", "three-phase"),
    "soft limits": (TEXT + "mpc.softlims.RATE_A.hl_mod = 'remove';", "soft limits"),
    "reserves": (TEXT + "mpc.reserves = struct('req', 5);", "reserves"),
    "call": (TEXT + "mpc = scale_load(2, mpc);", "could change the case"),
    "on one line": (TEXT + "mpc.note = 'a'; mpc.gen(1, 8) = 0;", "could change the case"),
    "after return": (TEXT + "return\nmpc.areas = 1;", "could change the case"),
    "twice": (TEXT + "mpc.baseMVA = 10;", "already set on line 3"),
    "product": (TEXT.replace("];", "] * 2;", 1), "line 4: bus must be a plain"),
    "transpose": (TEXT.replace("];", "]';", 1), "bus must be a plain"),
    "sum of matrices": (TEXT.replace("];", "] + [1];", 1), "not a number"),
    "quotient": (TEXT.replace("90.5", "181/2"), "line 6: bus holds '181/2'"),
    "difference": (TEXT.replace("90.5", "91 - 0.5"), "holds '-'"),
    "after dots": (TEXT.replace("= 100", "= ...\n100").replace("90.5", "9O"), "line 7: "),
    "two commas": (TEXT.replace("\t90.5", ",,90.5"), "between two commas"),
    "decimal commas": (re.sub(r"(\d)\.(\d)", r"\1,\2", TEXT), "decimal commas"),
    "short row": (TEXT.replace("\t-5", ""), "line 10: .*9 values|line 10 has 9"),
    "cut": (TEXT[:-9], "line 16: .*cut short"),
    "unopened": (TEXT + "];", "line 19: .*no opening bracket"),
    "open comment": ("%{\n" + TEXT, "never closed"),
    "no costs": (TEXT.replace("gencost", "other"), "gencost is missing"),
    "base": (TEXT.replace("= 100", "= 0"), "baseMVA must be"),
    "version": (TEXT.replace("'2'", "'1'"), "version 2"),
    "old header": ("function [baseMVA, bus, gen, branch] = old\n", "version 1"),
    "empty": ("", "missing"),
    "table": ("bus,load\n1,2\n", "expected a MATPOWER case"),
    "binary": (b"MATLAB 5.0 MAT-file\0\0\x01", "not text"),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving(read, name):
    assert read(SAME[name]) == read(TEXT)


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(read, name):
    content, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        read(content)


COLUMNS = """
[~, ~, ~, ~, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS T_BUS BR_R BR_X] = idx_brch;
"""
# What stands in the tables, and the statements that make TEXT of it.
CONVERTED = [
    ("90.5", "90500", COLUMNS + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;"),
    ("90.5", "181", "mpc.bus(:,3) = 2^-1 .* mpc.bus(:,3)"),
    ("90.5", "181", "pf = 0.5; mpc.bus(:,4) = mpc.bus(:,3) * sin(acos(pf)); "
     "mpc.bus(:,3) = mpc.bus(:,3) * pf;"),
    ("200", "2", "define_constants; mpc.gen(:, PMAX) = mpc.gen(:, PMAX) * mpc.baseMVA;"),
    ("0.1\t", "52.9\t", COLUMNS + "volts = mpc.bus(1, BASE_KV) * 1e3; va = mpc.baseMVA * 1e6;\n"
     "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / va);"),
]  # fmt: skip


@pytest.mark.parametrize(("plain", "given", "statements"), CONVERTED)
def test_units_converted_after_the_tables(read, plain, given, statements):
    changed = TEXT.replace(plain, given)
    assert read(changed) != read(TEXT) == read(changed + statements)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(:, 3) = mpc.bus(:, 3) + 1",
        "mpc.bus(:, 3) = 1 / mpc.bus(:, 3)",
        "mpc.bus(:, 3) = mpc.bus(:, 3) .* mpc.bus(:, 4)",
        "mpc.bus(2, 3) = mpc.bus(2, 3) * 2",
        "mpc.bus(:, 3) = mpc.bus(:, 3) / 0",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * sqrt(-1)",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * 2^3^2",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * rand(1)",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2",
        "mpc.bus(:, 0) = mpc.bus(:, 0) * 2",
        "mpc.bus(:, 14) = mpc.bus(:, 3) * 2",
        "mpc.bus(:, [3 4]) = mpc.bus(:, 3) * 2",
        "mpc.load(:, 3) = mpc.load(:, 3) * 2",
        "mpc = 3",
        "if 0, mpc.bus(:, 3) = mpc.bus(:, 3) * 2; end",
        "a = " + "(" * 240 + "1" + ")" * 240,
    ],
)
def test_other_statements_are_refused(read, statement):
    with pytest.raises(ValueError, match=r"line 19: .*never executed"):
        read(TEXT + statement)


@pytest.mark.parametrize("convention", ["pglib", "matpower"])
def test_the_report_names_the_flow_convention(tmp_path, convention):
    (path := tmp_path / "case.m").write_text(TEXT)
    assert f"Flow convention: {convention} (flow = " in repr(plants.power_flow(path, convention))


def test_unknown_fields_get_a_warning(read):
    with pytest.warns(UserWarning, match=r"without.*mpc\.ramps \(line 19\), mpc\.x\.y"):
        assert read(TEXT + "mpc.ramps = [1 2];\nmpc.x.y = 'z';") == read(TEXT)


def test_a_file_past_the_size_limit(read):
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(b" " * (MAX_BYTES + 1))


@pytest.mark.filterwarnings("ignore:.*solved without")
def test_damage_gives_a_case_or_a_message_with_the_file_name(read):
    rng, refused = random.Random(0), 0
    pieces = [*"[](){};,'\"%\n-.0 =", "...", "Inf", "NaN", "1e999", "1e300", ""]
    for _ in range(400):
        at = rng.randrange(len(TEXT))
        try:
            read(TEXT[:at] + rng.choice(pieces) + TEXT[at + rng.choice([0, 1, 1, 30]) :])
        except ValueError as error:
            assert re.match(r".*case\.m: (line \d+: |mpc\.|gen has)", str(error))
            refused += 1
    assert 0 < refused < 400
