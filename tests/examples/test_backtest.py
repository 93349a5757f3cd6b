import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

from examples import backtest
from tests.support import oracle

RETURNS = backtest.synthetic_returns(periods=50, assets=4)
SETTINGS = {"window": 30, "hold": 8, "level": 0.9}
ARGUMENTS = ["--window", "30", "--hold", "8", "--level", "0.9"]


def best_weights(risk):
    weights = cp.Variable(RETURNS.shape[1], nonneg=True)
    cp.Problem(cp.Minimize(risk(weights)), [cp.sum(weights) == 1]).solve(solver="CLARABEL")
    return weights.value


@pytest.fixture(scope="module")
def in_one_process():
    return backtest.backtest(RETURNS, **SETTINGS)


@pytest.mark.parametrize("start", [30, 38, 46])
def test_each_portfolio_is_chosen_on_the_past_and_scored_on_the_future(in_one_process, start):
    past, future = RETURNS[start - 30 : start], RETURNS[start : start + 8]
    root, kappa = np.linalg.cholesky(np.cov(past.T)), oracle.cvar_factor(0.9, 0.02, 1.5)
    robust = best_weights(lambda weights: kappa * cp.norm(root.T @ weights) - past.mean(axis=0) @ weights)
    average = best_weights(lambda weights: cp.sum_largest(-past @ weights, 3))
    expected = future @ np.column_stack([robust, average, np.full(4, 0.25)])
    np.testing.assert_allclose(in_one_process[start - 30 :][:8], expected, atol=1e-3)


def test_realised_cvar_counts_part_of_a_period():
    returns = np.array([0.3, -0.2, 0.1, -0.5, 0.0])
    assert backtest.realised_cvar(returns, 0.7) == pytest.approx((0.5 + 0.2 / 2) / 1.5)


def test_a_process_pool_gives_the_same(in_one_process):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_allclose(backtest.backtest(RETURNS, **SETTINGS, executor=executor), in_one_process)


@pytest.fixture(scope="module")
def cluster():
    """One worker in a process of its own, reached over TCP as one on another machine would be."""
    addresses = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **addresses) as local:
        yield local


def test_a_dask_cluster_gives_the_same(in_one_process, cluster):
    with Client(cluster) as client:
        outcomes = backtest.backtest(RETURNS, **SETTINGS, executor=client.get_executor())
    np.testing.assert_allclose(outcomes, in_one_process)


@pytest.mark.parametrize("where", ["--workers", "--scheduler"])
def test_the_script_reports_and_draws(where, in_one_process, cluster, tmp_path):
    np.savetxt(tmp_path / "returns.csv", 100 * RETURNS, delimiter=",", header="a,b,c,d", comments="")
    value = "1" if where == "--workers" else cluster.scheduler_address
    command = [sys.executable, backtest.__file__, "returns.csv", "--percent", *ARGUMENTS, where, value]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    for name, returns in zip(backtest.STRATEGIES, 100 * in_one_process.T, strict=True):
        line = next(line for line in done.stdout.splitlines() if line.startswith(name))
        expected = returns.mean(), returns.std(), -np.sort(returns)[:2].mean(), returns.min()
        assert [float(cell) for cell in line.split()[-4:]] == pytest.approx(expected, abs=0.02)
    assert "3/3" in done.stderr
    assert (tmp_path / "backtest.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["absent.csv"], "No such file"), (["--window", "240"], "2 to 239"), (["--level", "95"], "level is 95")],
)
def test_the_script_stops_with_a_message(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=message):
        backtest.main(arguments)


PLAIN = "Date,Café,Gold\n2020-01-31,0.0125,-0.04\n2020-02-29,0,0.01\n2020-03-31,0.15,-0.2\n"
EUROPEAN = "Datum;Café;Gold\r\n31.01.2020;0,0125;-0,04\r\n29.02.2020;0;0,01\r\n31.03.2020;0,15;-0,2\r\n"
SAVED = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "old Mac lines": PLAIN.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "a separator hint": "sep=;\r\n" + EUROPEAN,
    "quoted decimal commas": 'Café,Gold\n"0,0125","-0,04"\n0,"0,01"\n"0,15","-0,2"\n',
    "a title": "Monthly returns, 2020\n\n" + PLAIN,
    "a padded title": "Returns;;\r\nSource: own;;\r\n;;\r\n" + EUROPEAN + ";;\r\n",
    "padded names": PLAIN.replace("Café,Gold", " Café\u00a0,Gold  "),
    "empty columns": PLAIN.replace("\n", ",,\n"),
    "per cent signs": "Month,Café,Gold\n202001,1.25%,-4%\n202002,0%,1 %\n202003,15%,(20%)\n",
    "newest first": "Date,Café,Gold\n3/31/2020,0.15,-0.2\n2/29/2020,0,0.01\n1/31/2020,0.0125,-0.04\n",
    "row numbers": ",Café,Gold\n0,0.0125,-0.04\n1,0,0.01\n2,0.15,-0.2\n",
    "year and month": "Year,Month,Café,Gold\n2020,10,0.15,-0.2\n2020,9,0,0.01\n2019,12,0.0125,-0.04\n",
    "no dates": "Café,Gold\n1.25E-2,-.04\n0,0.01\n0.15,−0.2\n",
}


def read(tmp_path, content, **options):
    path = tmp_path / "returns.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return backtest.read_returns(path, **options)


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_as_spreadsheets_save_it_reads_the_same(kind, tmp_path):
    names, returns = read(tmp_path, SAVED[kind])
    assert names == ["Café", "Gold"]
    np.testing.assert_allclose(returns, [[0.0125, -0.04], [0, 0.01], [0.15, -0.2]])


@pytest.mark.parametrize(
    "periods",
    [
        ("31.03.20", "29.02.20", "31.01.20"),
        ("2020/03", "2020/02", "2020/01"),
        ("03/2020", "02/2020", "01/2020"),
        ("March 2020", "February 2020", "January 2020"),
        ("2020Q2", "2020Q1", "2019Q4"),
        ("févr. 2020", "janv. 2020", "déc. 2019"),
    ],
)
def test_newest_first_is_seen_in_any_format(periods, tmp_path):
    _, returns = read(tmp_path, "Date,Gold\n{},0.03\n{},0.02\n{},0.01\n".format(*periods))
    assert returns.ravel().tolist() == [0.01, 0.02, 0.03]


def test_a_code_page_is_named_and_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="--encoding cp1252"):
        read(tmp_path, PLAIN.encode("cp1252"))
    assert read(tmp_path, PLAIN.encode("cp1252"), encoding="cp1252")[0] == ["Café", "Gold"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found no returns"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (PLAIN.partition("\n")[2], "line 1 holds returns; put a header"),
        (PLAIN.replace(",0,", ",,"), "line 3, column 'Café': '' is not a return"),
        (PLAIN.replace("0.01\n", "#N/A\n"), "line 3, column 'Gold': '#N/A'"),
        (PLAIN.replace("0.15", "0,15"), "line 4 has 4 cells"),
        (PLAIN.replace("-0.2", "-20"), "line 4, column 'Gold'.*--percent"),
        (PLAIN.replace("Gold", "Café"), "2 of the name 'Café'"),
        (PLAIN + "Total,0.16,-0.23\n", "line 5: 'Total' is not a period"),
        (PLAIN + "2020-03-31,0.1,0.1\n", "line 5.*repeated or out of order"),
        (SAVED["newest first"] + "2/15/2020,0.1,0.1\n", "line 5.*repeated or out of order"),
        ("Asset,2020-01,2020-02\nOil,0.1,0.2\nGas,0.1,0.3\n", "transpose"),
        ("Date,Oil\n2019Q4,0.1\n2021Q1,0.1\n2020Q1,0.1\n", "out of order"),
        ("Date,Oil\n2020-01,61.5\n2020-02,50.1\n", "'Oil' holds prices"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
