import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchcs.io.tables import read_table, write_table

SIGNAL = [[1.5, np.nan, -2.25]]

# The braces hold the gap, then what must replace it.
TWINS = {
    "bare": "1.5\n{|0.67}\n-2.25",
    "header": "level\n1.5\n{NaN|0.67}\n-2.25\n\n",
    "time": "time,level\r\n0,1.5\r\n1,{|0.67}\r\n3,-2.25\r\n",
    "unnamed time": "10,1.5\r20,{NA|0.67}\r30,-2.25\r",
    "time last": "level,time\n1.5,0\n{|0.67},1\n-2.25,2\n",
    "title": "Run 7, tank 2\nRate,100\n\nt,level\n0,1.5\n1,{|0.67}\n2,-2.25\nTotal,9\n",
    "padded title": "Tank,\n,\nt,level\n0,1.5\n1,{|0.67}\n2,-2.25\n,\n",
    "units": "t,level\ns,m\n0,1.5\n1,{|0.67}\n2,-2.25\n",
    "no units": "t,level\n-,-\n0,1.5\n1,{|0.67}\n2,-2.25\n",
    "comments": '# a "note\n0,1.5\n# 5,5\n1,{|0.67}\n2,-2.25\n',
    "semicolons": "Datum;Höhe\n01.02.2024;1,5\n02.02.2024;{|0,67}\n03.02.2024;-2,25\n",
    "one column of commas": "Höhe\n1,5\n{|0,67}\n-2,25\n",
    "quoted commas": 't,v\n0,"1,5"\n1,{|"0,67"}\n2,"-2,25"\n',
    "all quoted": '"t","v"\n"0","1.5"\n"1",{""|"0.67"}\n"2","-2.25"\n',
    "text": 'note,v\nok,1.5\n"a,\n""b""",{|0.67}\n,-2.25\n',
    "tabs": "t\tv\n0\t1.5\n1\t{|0.67}\n2\t-2.25\n",
    "spaces": "  0   1.5\n  1   {nan|0.67}\n  2  -2.25\n",
    "padding": "t, v\n0, 1.5\n1, {nan|0.67} \n2, -2.25\n",
    "short row": "t,v\n0,1.5\n1{|,0.67}\n2,-2.25\n",
    "declared": "sep=;\nt;v;\n0;1.5;\n1;{|0.67};\n2;-2.25;\n",
    "pandas": ",0\n0,1.5\n1,{|0.67}\n2,-2.25\n",
    "scientific": "1.500E+00\n{nan|6.667E-01}\n-2.250E+00\n",
}


def before_and_after(template):
    head, rest = template.split("{")
    choices, tail = rest.split("}")
    return [head + choice + tail for choice in choices.split("|")]


def check_filling(path, before, after):
    path.write_bytes(before)
    table = read_table(path)
    assert_array_equal(table.values, SIGNAL)
    write_table(path, table, np.full((1, 3), 2 / 3))
    assert path.read_bytes() == after


@pytest.mark.parametrize("name", TWINS)
def test_only_the_gap_changes(tmp_path, name):
    check_filling(tmp_path / "a.csv", *(text.encode() for text in before_and_after(TWINS[name])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encoding_is_kept(tmp_path, encoding):
    texts = before_and_after(TWINS["semicolons"])
    check_filling(tmp_path / "a.csv", *(text.encode(encoding) for text in texts))


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("t,a,b\n0,,5\n1,2,4\n2,3,\n", ("a", "b"), [[np.nan, 2, 3], [5, 4, np.nan]]),
        ("1,\n,\n0,4\n", ("column 1", "column 2"), [[1, np.nan, 0], [np.nan, np.nan, 4]]),
        ("day,v\n2024-01-01,\n2024-01-02,2\n2024-01-03,\n", ("v",), [[np.nan, 2, np.nan]]),
        ("t;v\n0;1.234,5\n1;2.000\n", ("v",), [[1234.5, 2000]]),
        ("x,y\n1,5\n,\n3,4\n4,6\n", ("x", "y"), [[1, np.nan, 3, 4], [5, np.nan, 4, 6]]),
        ("t,T\n0,21\n1,\n2,22\n", ("T",), [[21, np.nan, 22]]),
    ],
)
def test_signals(tmp_path, text, names, values):
    (tmp_path / "a.csv").write_text(text)
    table = read_table(tmp_path / "a.csv")
    assert table.names == names
    assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,v\n0,1\n1,oops\n2,3\n", "line 3: 'oops'"),
        ("t,v\n0,1\n1,2\n2,inf\n", "line 4: 'inf'"),
        ("t,v\n#REF!,1\n1,2\n2,3\n", "line 2: '#REF!'"),
        ("day,v\n2024-01-01,#REF!\n2024-01-02,2\n2024-01-03,3\n", "line 2: '#REF!'"),
        ("t,v\n0,5%\n1,\n2,7%\n", "line 2: '5%'"),
        ("t,v\n0,1.5\n1,2,5\n2,3.5\n", "line 3: it has 3 cells"),
        ("t;v\n0;1,5\n1;2.5\n", "line 3: '2.5' has another decimal mark"),
        ("t;v\n0;987\n1;1.234\n", "line 3: '1.234' may have"),
        ("1,5\n2,5\n", "decimal comma or two numbers"),
        ('v,note\n1,a\n2,"b\n3,c\n', "line 3: a quote"),
        ("1.5,2,,4\n", "each signal in a column"),
        ("t,v\n", "no numbers"),
    ],
)
def test_mistakes_name_the_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.csv.*{cause}"):
        read_table(tmp_path / "a.csv")


@pytest.mark.parametrize(("values", "cause"), [(SIGNAL, "finite"), ([[1, 2]], "1×2")])
def test_unusable_values_are_not_written(tmp_path, values, cause):
    (tmp_path / "a.csv").write_text("1.5\nNaN\n-2.25\n")
    with pytest.raises(ValueError, match=cause):
        write_table(tmp_path / "b.csv", read_table(tmp_path / "a.csv"), np.array(values))


CELL = st.none() | st.integers(-(10**6), 10**6).map(lambda hundredths: hundredths / 100)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(
    rows=st.lists(st.tuples(CELL, CELL), min_size=1, max_size=6),
    dialect=st.sampled_from([",.", ";,", ";.", "\t,", "|."]),
    gap=st.sampled_from(["", "NaN"]),
    end=st.sampled_from(["\n", "\r\n"]),
    position=st.integers(0, 6),
)
def test_any_table_is_read_and_filled(tmp_path_factory, rows, dialect, gap, end, position):
    delimiter, mark = dialect
    rows = [*rows[:position], (1.5, -2.0), *rows[position:]]

    def spell(missing):
        lines = [["time", "a", "b"]] + [
            [str(index), *(missing if v is None else f"{v:.2f}".replace(".", mark) for v in row)]
            for index, row in enumerate(rows)
        ]
        return "".join(delimiter.join(line) + end for line in lines).encode()

    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(spell(gap))
    table = read_table(path)
    assert_array_equal(table.values, np.array(rows, float).T)
    write_table(path, table, np.full(table.values.shape, 7.0))
    assert path.read_bytes() == spell(f"7{mark}00")


def test_columns_whose_gaps_stay_are_named(tmp_path):
    rows = ["a,blank,mass,signed,note,day,", "5,,2 kg,1.5-,,1 May,", ",,,,sunny,2 May,"]
    (tmp_path / "a.csv").write_text("\n".join([*rows, "4,,3 kg,2.5-,,3 May,"]))
    table = read_table(tmp_path / "a.csv")
    assert (table.names, table.unfilled) == (("a",), ("blank", "mass", "signed"))
