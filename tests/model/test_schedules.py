"""Reading schedules: every spelling gives the same arrays, and every fault is named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dmpc import Network
from dmpc.model.keywords import KEYWORDS
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import EMPTY

INF = np.inf
HOURS = pd.date_range("2024-01-01", periods=6, freq="h")


@pytest.fixture
def net():
    net = Network(1)
    net.add("ada", 1, 0.45, Q=0, u_min=0, u_max=7, x_max=60)
    net.add("room", np.eye(2), [1, 0], E=np.eye(2), states=["air", "wall"], x_min={"air": 16})
    net.add("bo.2", 1, 0.45, u_price=3)
    net.constrain("rows", x={"ada": [1, 0]}, u={"ada": [0, 1]}, upper=[8, 9])
    net.penalize("gap", x={"ada": 1})
    net.constrain("end", x={"room": {"wall": 1}}, lower=2, terminal=True)
    net.meter("site", u={"ada": 1, "bo.2": 1}, upper=10, buy=0.5, peak=1)
    net.meter("roof", u={"room": 1}, buy=0.3, sell=0.1)
    return net


def read(net, horizon=3, **keywords):
    return ScheduleReader(net).read(keywords, horizon)


def test_nothing_given_is_the_one_empty_value(net):
    assert read(net) is read(net, x_ref=None, forecast=None) is EMPTY
    assert not read(net, u_max={})


def test_what_is_left_out_keeps_the_networks_value(net):
    got = read(net, x_min={"room": {"wall": [1, 2]}}, u_price={"ada": [1, 2, 3, 4]}, Q={"ada": 5})
    assert got["x_min"].tolist() == [[-INF] * 3, [16] * 3, [1, 2, 2], [-INF] * 3]
    assert got.given["x_min"].tolist() == [False, False, True, False]
    assert got["u_price"].tolist() == [[1, 2, 3], [0, 0, 0], [3, 3, 3]]
    assert got["Q"].tolist() == [[5], [1], [1], [1]]
    assert read(net, u_max={"ada": [None, 1e20, 2]})["u_max"][0].tolist() == [INF, INF, 2]
    assert_array_equal(read(net, paid={"roof": 2})["paid"], [[np.nan], [2]])


def test_sell_follows_buy_unless_the_meter_has_its_own(net):
    got = read(net, buy={"site": [1, 2, 3], "roof": 4})
    assert got["sell"].tolist() == [[1, 2, 3], [0.1] * 3]


@pytest.mark.parametrize("seed", range(8))
def test_all_spellings_agree_in_any_order(net, seed):
    rng = np.random.default_rng(seed)
    steps = [4, 2][seed % 2]  # square, and as wide as a subsystem
    values = 20 + rng.random((4, steps))
    labels = np.array(["ada", rng.choice(["room.air", "air", "room_x[0]"]), "room.wall", "bo.2"])
    order = rng.permutation(4)
    frame = pd.DataFrame(values[order].T, columns=labels[order])
    timed = frame.set_axis(HOURS[:steps])
    room = pd.DataFrame({"wall": values[2], "air": values[1]})
    others = {"bo.2": list(values[3]), "ada": pd.Series(values[0], HOURS[:steps])}
    wanted = read(net, None, x_min=values)
    for value in (
        frame,
        frame.T,
        timed,
        timed.T,
        timed.convert_dtypes(),
        dict(zip(labels[order].tolist(), values[order], strict=True)),
        {"room": values[1:3], **others},
        {"room": room, **others},
        {"room": {"wall": room["wall"], 0: values[1]}, **others},
    ):
        assert read(net, None, x_min=value) == wanted
    assert read(net, None, forecast=timed.add_suffix(".x_min")) == wanted
    assert read(net, x_min=frame.iloc[0]) == read(net, x_min=values[:, 0])
    state = ScheduleReader(net).signals["x"].vector("x", frame.iloc[0])
    assert_array_equal(state, values[:, 0])


def test_a_time_index_means_time_in_the_rows_at_any_shape(net):
    square = pd.DataFrame({"outdoor": [10, 12], "sun": [0, 1]}, HOURS[:2])
    german, numbers = HOURS[:2].strftime("%d.%m.%Y %H:%M"), pd.Index([0, 0.5], name="Time")
    for index in (HOURS[:2], HOURS[:2].astype(str), HOURS[:2].time, german, numbers):
        for value in (square.set_axis(index), {"room": pd.DataFrame(square.to_numpy(), index)}):
            assert read(net, 2, d=value)["d"].tolist() == [[10, 12], [0, 1]]
    tariff = pd.Series([1, 2, 3], HOURS[:3])
    assert read(net, u_price=tariff)["u_price"].tolist() == [[1, 2, 3]] * 3
    for name in ("ada", "ada.u_price"):
        assert read(net, u_price=tariff.rename(name))["u_price"][:, 1].tolist() == [2, 0, 3]


def test_labels_are_read_where_there_is_one_entry_and_where_they_are_numbers():
    net = Network(1)
    for name in ("1", "2"):
        net.add(name, 1, 1)
    net.meter("site", u={"1": 1})
    assert read(net, x_ref=pd.Series({2: 5, 1: 0}))["x_ref"].tolist() == [[0], [5]]
    assert read(net, x_ref=pd.Series({"x[1]": 5, "x[0]": 0}))["x_ref"].tolist() == [[0], [5]]
    assert read(net, buy=pd.DataFrame({"price": [4]}, HOURS[:1]))["buy"] == 4
    for label in ("sit", "site.base"):
        with pytest.raises(ValueError, match="unknown"):
            read(net, buy=pd.DataFrame({label: [4]}, HOURS[:1]))


def test_a_forecast_and_a_window_both_count_time_from_now(net):
    columns = ["ada.x_max", "ada.u_max", "rows.0.upper", "rows.1.upper", "end.lower", "site.buy"]
    table = pd.DataFrame(dict.fromkeys(columns, np.arange(6.0)), HOURS)
    now = read(net, forecast=table)
    assert now["x_max"][0].tolist() == now["upper"][0].tolist() == [1, 2, 3]
    assert now["u_max"][0].tolist() == now["upper"][1].tolist() == [0, 1, 2]
    assert now["lower"][2].tolist() == [3, 3, 3]
    run = read(net, None, forecast=table)
    for k in range(5):
        window = run.window(k, 3)
        assert window == read(net, forecast=table.iloc[k:]) == run.since(k).window(0, 3)
        assert window.index[0] == HOURS[k]
        assert read(net, forecast=window) is window
    assert set(read(net, forecast=window, R=2)) == {*window, "R"}
    assert read(net, lower={"end": [5, 6, 7]})["lower"][2].tolist() == [5, 5, 5]


def test_references_are_seen_ahead_only_with_preview_or_in_a_forecast(net):
    run = read(net, None, x_ref={"bo.2": range(9)}, forecast=pd.DataFrame({"ada.u_ref": range(9)}))
    assert run.window(2, 2)["x_ref"][3].tolist() == [2]
    assert run.window(2, 2, preview=True)["x_ref"][3].tolist() == [3, 4]
    assert run.window(2, 2)["u_ref"][0].tolist() == [2, 3]


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("period", ["h", "15min"])
def test_a_change_of_clocks_is_no_gap(net, day, period):
    index = pd.date_range(day, periods=200, freq=period, tz="Europe/Berlin")
    days = pd.date_range(day, periods=200, freq="D", tz="Europe/Berlin")
    for times in (index, index.tz_localize(None), index.astype(str), days):
        table = pd.DataFrame({"site.buy": range(200)}, times)
        assert read(net, None, forecast=table)["buy"][0].tolist() == list(range(200))
        with pytest.raises(ValueError, match=r"evenly spaced.*step 4 .*step 5 "):
            read(net, forecast=table.iloc[np.arange(200) != 5])


def test_matrices_have_time_in_the_third_axis(net):
    net.couple(source="ada", target="room", B=[1, 0])
    cube = np.arange(10.0).reshape(2, 1, 5)
    run = read(net, None, A={"ada": [1, 2], ("ada", "room"): cube}, B={"room": [2, 3]})
    window = run.window(1, 3).matrices
    assert window["A"]["ada", "ada"].tolist() == [[[2, 2, 2]]]
    assert_array_equal(window["A"]["ada", "room"], cube[..., 1:4])
    assert window["B"]["room", "room"].tolist() == [[[2]], [[3]]]


def table(**columns):
    return pd.DataFrame({key.replace("__", "."): v for key, v in columns.items()})


NAN3 = [1, 1, 1, np.nan]
FAULTS = [
    ({"umax": 1}, TypeError, "unknown keyword 'umax'; did you mean 'u_max'"),
    ({"peak": 1}, TypeError, "peak takes no schedule"),
    ({"u_max": {"Ada": 1}}, ValueError, "u_max: unknown subsystem 'Ada'; did you mean 'ada'"),
    ({"x_min": {"room": {"ari": 1}}}, ValueError, "'room': x_min: unknown signal 'ari'.*'air'"),
    ({"upper": {"gap": 1}}, ValueError, "unknown constraint or meter 'gap'"),
    ({"buy": {"rows": 1}}, ValueError, "unknown meter 'rows'"),
    ({"d": {"ada": 1}}, ValueError, "'ada': d .*through E"),
    ({"d": {"room": [NAN3, NAN3]}}, ValueError, r"'room': d\[0\] .*NaN.* at step 3"),
    ({"x_min": {"air": NAN3}}, ValueError, r"'room': x_min\['air'\] .*NaN.* at step 3 .*t = 4"),
    ({"u_min": {"ada": [0, INF]}}, ValueError, "'ada': u_min.* got inf at step 1"),
    ({"u_price": {"ada": [0, INF]}}, ValueError, "'ada': u_price.*finite.* step 1"),
    ({"R": {"ada": [0, -1]}}, ValueError, "'ada': R.*≥ 0.* step 1"),
    (
        {"u_min": {"ada": [0, 0, 8]}},
        ValueError,
        "'ada': u_min.* above the network's u_max.* step 2",
    ),
    ({"du_min": [0, 2, 0], "du_max": 1}, ValueError, r"'room': du_min\[0\] = 2 is above du_max"),
    ({"lower": {"site": [0, 11]}}, ValueError, "meter 'site': lower = 11 .*upper = 10 at step 1"),
    ({"sell": {"site": [0] * 5 + [1]}}, ValueError, "meter 'site': sell = 1 .*buy = 0.5 at step 5"),
    ({"buy": {"roof": [1, 0]}}, ValueError, "'roof': the network's sell .* at step 1"),
    ({"paid": {"site": [1, 2]}}, ValueError, "paid is one number"),
    ({"u_max": np.ones((5, 3))}, ValueError, "transposed"),
    ({"u_max": {"ada": np.array(["7"])}}, TypeError, "'ada': u_max must hold real numbers"),
    ({"u_max": {"ada": []}}, ValueError, "'ada': u_max must have"),
    ({"x_min": {"room": 1, "air": 2}}, ValueError, "'air'.* is given twice"),
    ({"x_min": table(room=[1, 2])}, ValueError, "as in 'room.air'"),
    ({"u_max": table(ada=[1], rom=[2])}, ValueError, "'rom'; did you mean 'room'"),
    ({"u_max": table(adda=[1])}, ValueError, "'adda'; did you mean 'ada'"),
    ({"d": table(p=[1, 2], q=[3, 4])}, ValueError, "square DataFrame"),
    ({"d": pd.Series([1, 2], HOURS[:2])}, ValueError, "time in its rows"),
    ({"buy": pd.Series(1, HOURS), "base": pd.Series(1, HOURS[2:])}, ValueError, "same steps"),
    ({"buy": pd.Series(1, HOURS), "base": pd.Series(1, HOURS[::2])}, ValueError, "same steps"),
    ({"buy": pd.Series(1, HOURS[::-1])}, ValueError, "rising"),
    ({"buy": pd.Series(1, ["1/1/24 0:00", "1/1/24 1:00", "1/1/24 3:00"])}, ValueError, "evenly"),
    ({"forecast": {"site.buy": 1}}, TypeError, "DataFrame"),
    ({"forecast": table(site__by=[1])}, ValueError, "'site.by'.*did you mean 'buy'"),
    ({"forecast": table(sight__buy=[1])}, ValueError, "'sight.buy'.*did you mean 'site'"),
    ({"forecast": table(room__ari__x_min=[1])}, ValueError, "did you mean 'air'"),
    ({"forecast": table(time=[1])}, ValueError, "times belong in the index"),
    ({"forecast": table(ada__x_min=NAN3)}, ValueError, "'ada': x_min.*NaN.* at step 3$"),
    ({"forecast": table(ada__x_min=[0, 0, 61])}, ValueError, "'ada': x_min.*x_max.* at step 2$"),
    ({"forecast": table(site__buy=[1, "2,5"])}, TypeError, "'2,5' at step 1 of column 'site.buy'"),
    ({"forecast": table(site__buy=[1]), "buy": 2}, ValueError, "'site': buy is given twice"),
    ({"A": {"room": np.ones((5, 2, 2))}}, ValueError, "'room': A .*third axis"),
    ({"A": {"ada": NAN3}}, ValueError, "'ada': A .* at step 3"),
    ({"B": {("ada", "room"): [1, 1]}}, ValueError, "from 'ada' to 'room'.*no such part"),
]


@pytest.mark.parametrize(("keywords", "error", "message"), FAULTS)
def test_a_fault_names_the_part_the_field_and_the_step(net, keywords, error, message):
    with pytest.raises(error, match=message):
        read(net, **keywords)


def test_a_weight_schedule_is_not_confused_with_a_matrix(net):
    with pytest.warns(UserWarning, match="looks like a diagonal matrix"):
        read(net, Q={"room": np.diag([1, 2])})
    net.update("room", Q=[[2, 1], [1, 2]])
    assert read(net, Q={"ada": 3}).given["Q"].tolist() == [True, False, False, False]
    with pytest.raises(ValueError, match="'room': its Q is not diagonal"):
        read(net, Q=1)


def test_labels_that_name_nothing_are_not_passed_over_in_silence(net):
    with pytest.warns(UserWarning, match="read by position"):
        read(net, u_max=pd.Series({"p": 1, "q": 2, "r": 3}))


@pytest.mark.parametrize("key", KEYWORDS)
def test_the_callers_array_is_neither_kept_nor_changed(net, key):
    reader = ScheduleReader(net)
    value = np.where(np.isfinite(reader.default(key)), reader.default(key), 0.0)
    value = np.full_like(value, 1e20) if key.endswith("max") else value + 3 * (key == "upper")
    before = value.copy()
    got = reader.read({key: value}, 3)[key]
    assert_array_equal(value, before)
    assert not np.shares_memory(got, value)


def test_a_reference_that_no_weight_reads_is_reported_by_subsystem(net):
    net.update("room", Q={"air": 1})
    net.update("bo.2", Q=None, Qy=1)
    reader = ScheduleReader(net)

    def unused(**keywords):
        return " ".join(reader.unused(reader.read(keywords, 3)))

    assert "x_ref has no effect on subsystems 'ada', 'bo.2'," in unused(x_ref=1)
    assert "Qy weighs the outputs, whose reference is y_ref" in unused(x_ref={"bo.2": 1})
    assert "'room'" in unused(x_ref={"room": {"wall": 1}}) and "'room'" in unused(y_ref=1)
    assert "'roof'" in unused(paid=1) and "'site'" not in unused(paid=1)
    assert not unused(x_ref=[0, 1, 1, 0], u_ref=1)
    assert not unused(x_ref={"ada": 1}, Q={"ada": [0, 1]})
