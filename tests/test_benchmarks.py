"""The benchmark harness, on tiny problems. Nothing here depends on how fast a solve is."""

import pytest

from benchmarks import records, runner, suite, timing
from benchmarks.__main__ import main
from benchmarks.families import FAMILIES
from benchmarks.growth import plot_growth
from benchmarks.isolation import run_isolated
from benchmarks.methods import prepare
from benchmarks.plan import PEER_TARGETS, full
from benchmarks.published import PAPER_ROWS, published_seconds
from benchmarks.records import Job, Problem, Record, Result
from benchmarks.report import report

GB = 10**9
NEWSVENDOR, NEWSVENDOR_OPTIMUM = Problem("newsvendor", (20,)), -63.85552
# From the full SDP with Clarabel, in code that shares nothing with this repository.
OPTIMA = {
    NEWSVENDOR: NEWSVENDOR_OPTIMUM,
    Problem("transport", (3, 8, 5)): 1.897805,
    Problem("portfolio", (30,)): 0.179157,
    Problem("random_pieces", (25, 6)): 9.04960,
}


def solved(problem, method, dimension="", memory_cap=GB):
    instance = FAMILIES[problem.family](*problem.sizes, seed=0)
    call, _ = prepare(Job(problem, method, dimension), instance, memory_cap)
    return call()


def recorded(*pairs):
    return {job: Record(job, result, {"cores": "2"}) for job, result in pairs}


@pytest.mark.parametrize("method", ["ours", "subspace", "peer", "low-rank"])
@pytest.mark.parametrize("problem", OPTIMA, ids=str)
def test_exact_methods_reach_the_optimum(problem, method):
    result = solved(problem, method)
    assert result.status == "optimal"
    # The peer's tolerance of 1e-4 is on residuals, not on the value.
    assert result.value == pytest.approx(OPTIMA[problem], rel=1e-3 if method == "peer" else 1.1e-4)


def test_the_utility_model_and_its_arrays_are_one_problem():
    problem = Problem("utility", (10, 4))
    assert solved(problem, "ours").value == pytest.approx(solved(problem, "peer").value, rel=1e-3)


@pytest.mark.parametrize("method", ["admm-lower", "admm-revisited", "admm-upper"])
def test_admm_encloses_the_optimum(method):
    result = solved(NEWSVENDOR, method, "K")
    assert result.lower - 1e-4 <= NEWSVENDOR_OPTIMUM <= result.upper + 1e-4


def test_pca_records_only_the_bound_that_it_proves():
    below, above = (solved(NEWSVENDOR, method, "40%") for method in ("pca-lower", "pca-upper"))
    assert (below.upper, above.lower) == (None, None)
    assert below.value == below.lower < NEWSVENDOR_OPTIMUM < above.upper == above.value


def test_the_floor_orders_the_mean_demand():
    shop = FAMILIES["newsvendor"](20, seed=0)
    assert solved(NEWSVENDOR, "floor").value == pytest.approx((shop.cost - shop.price) @ shop.moments.mean)


def test_every_timed_solve_has_a_new_model(monkeypatch):
    instances = []

    def spy(job, instance, memory_cap):
        instances.append(instance)
        calls = iter([Result("optimal")])  # a second use would raise
        return lambda: next(calls), 0.5

    monkeypatch.setattr(timing, "prepare", spy)
    result = timing.measure(Job(NEWSVENDOR, "ours"), GB, lambda: None)
    assert result.repeats > 1
    assert [len(each.cost) for each in instances] == [8] + [20] * result.repeats
    assert result.declare_seconds == 0.5


@pytest.mark.parametrize("method", ["ours", "peer", "low-rank"])
def test_a_method_that_meets_its_time_limit_says_so(method):
    assert timing.measure(Job(NEWSVENDOR, method, limit=1e-6), GB, lambda: None).status == "time limit"


def test_a_child_past_its_time_is_ended():
    result = run_isolated(Job(Problem("portfolio", (300,)), "peer", limit=0.01), 4 * GB, grace=0)
    assert (result.status, result.note) == ("time limit", "ended from outside")


def test_a_child_past_its_memory_is_ended():
    result = run_isolated(Job(NEWSVENDOR, "ours"), memory_cap=40 * 10**6)
    assert result.status == "memory cap"
    assert result.peak_bytes > 40 * 10**6


def test_a_refusal_for_size_is_recorded():
    assert solved(NEWSVENDOR, "pca-upper", "80%", memory_cap=1000).status == "refused"


def test_a_run_is_stored_resumed_and_reported(tmp_path, capsys):
    path = tmp_path / "run.jsonl"
    command = ["quick", "--problem", "newsvendor(100)", "--output", str(path), "--method", "ours"]
    main(command)
    main([*command, "floor"])
    assert len(path.read_text().splitlines()) == 2
    ours, floor = (record.result for record in records.read(path).values())
    assert floor.value < ours.lower <= ours.upper
    assert ours.gap <= 1e-4
    assert ours.peak_bytes > 10**7

    capsys.readouterr()
    main(["report", str(path)])
    assert "| 13.02 | 0.77 | 1.95 |" in capsys.readouterr().out  # the paper's times for this row
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_a_filter_that_matches_nothing_names_the_choices(capsys):
    with pytest.raises(SystemExit):
        main(["quick", "--method", "simplex"])
    assert "low-rank" in capsys.readouterr().err


def test_a_time_out_spares_only_harder_runs_that_are_not_targets(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "run_isolated", lambda job, memory_cap: Result("time limit"))
    small, large, target = (Problem("newsvendor", (m,)) for m in (100, 200, 400))
    expected = {
        Job(small, "pca-upper", "40%"): "time limit",
        Job(small, "pca-upper", "60%"): "skipped",
        Job(large, "pca-upper", "40%"): "skipped",
        Job(small, "pca-upper", "20%"): "time limit",
        Job(large, "pca-upper", "K"): "time limit",
        Job(small, "peer"): "time limit",
        Job(large, "peer"): "skipped",
        Job(target, "peer"): "time limit",
    }
    runner.run(list(expected), tmp_path / "run.jsonl", GB)
    stored = records.read(tmp_path / "run.jsonl")
    assert {job: record.result.status for job, record in stored.items()} == expected
    assert "| newsvendor(200) | peer | skipped: time limit on newsvendor(100) |" in report(stored)


def test_the_report_shows_missed_targets_losses_and_contradictions():
    easy, hard = list(PEER_TARGETS)[:2]
    stored = recorded(
        (Job(easy, "ours"), Result("optimal", 0.5, 1.0, 1.0001, declare_seconds=0.25)),
        (Job(easy, "peer", limit=120), Result("time limit", 121.0)),
        (Job(hard, "ours"), Result("optimal", 2.0, 1.0, 1.0001)),
        (Job(hard, "peer"), Result("optimal", 1.0, value=0.9)),
        (Job(hard, "pca-lower", "K"), Result("settled", 3.0, lower=1.1, value=1.1)),
    )
    sections = dict(section.split("\n", 1) for section in report(stored).split("## ")[1:])
    assert "> 240 × (0.500 s against > 120 s) | yes" in sections["Targets"]
    assert "0.500 × (2.00 s against 1.00 s) | **no**" in sections["Targets"]
    assert "| peer | optimal | 1.00 | 0.500 × | 0.9 | -1.0e-01 |" in sections["Where a rival finished sooner"]
    assert "pca-lower K" in sections["Bounds that contradict ours"]
    drawn = {line.get_label(): line.get_xydata().tolist() for line in plot_growth(stored).axes[0].lines}
    assert drawn == {"time limit": [[400, 120]], "pyomo-odr: MomentSet + solve": [[400, 0.75]]}


def test_the_full_setting_covers_the_paper_and_the_targets():
    jobs = full().jobs
    assert len(set(jobs)) == len(jobs)
    assert {Job(row, "ours") for row in PAPER_ROWS} | {Job(row, "peer") for row in PEER_TARGETS} <= set(jobs)
    assert published_seconds(Problem("transport", (8, 25, 10)), "mosek") == 2857.47
    assert published_seconds(Problem("transport", (10, 40, 10)), "mosek") == float("inf")


def test_a_suite_prints_each_ratio_against_its_target(capsys):
    ours = suite.Timed(3.0, lower=1.0, upper=1.1)
    rows = {
        "met": suite.Row(ours, suite.Timed(2.0, 1.05), "cones", 2, also="2 GB"),
        "slow": suite.Row(ours, suite.Timed(1.0, 1.05), "cones", 2),
        "wrong": suite.Row(ours, suite.Timed(2.0, 1.2), "cones", 2),
    }
    suite.main({name: lambda seed, row=row: row for name, row in rows.items()}, [])
    printed = capsys.readouterr().out
    assert "| 1.50 | ≤ 2, 2 GB | yes |" in printed and "| 3.00 | ≤ 2 | **no** |" in printed
    assert "**no** | 1.2 lies outside [1, 1.1]" in printed and "1 of 3 met" in printed
