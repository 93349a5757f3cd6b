"""A rolling backtest: a distributionally robust portfolio beside the sample-average and equal-weight ones.

    python examples/backtest.py                            # synthetic returns
    python examples/backtest.py returns.csv --percent      # a row a period, a column an asset
    python examples/backtest.py --workers 4                # a process pool
    python examples/backtest.py --scheduler tcp://HOST:8786    # a Dask cluster

Each portfolio is long only, is chosen on one window of past returns, and is scored on the periods that
follow. There are no trading costs. Needs the extras data and plot, and dask[distributed] for a cluster.
"""

import argparse
import codecs
import csv
import io
import multiprocessing
import re
import sys
import unicodedata
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from tqdm import tqdm

import pyomo_odr as odr

STRATEGIES = ("robust", "sample average", "equal weight")


def portfolio_model(assets):
    m = pyo.ConcreteModel()
    m.weight = pyo.Var(range(assets), within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    return m


def solved_weights(m, solver):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return [weight.value for weight in m.weight.values()]


def robust_weights(history, level, gamma1, gamma2):
    """The least CVaR under the worst distribution that fits the window's mean and covariance."""
    m = portfolio_model(history.shape[1])
    m.returns = odr.MomentSet.from_samples(history, gamma1=gamma1, gamma2=gamma2)
    m.risk = odr.WorstCaseCVaR(loss=-sum(m.returns.xi[i] * m.weight[i] for i in m.weight), level=level)
    m.objective = pyo.Objective(expr=m.risk.expr)
    return solved_weights(m, "odr_admm")


def sample_average_weights(history, level):
    """The least CVaR if the future repeats the window: Rockafellar and Uryasev's linear program."""
    m = portfolio_model(history.shape[1])
    m.threshold = pyo.Var()
    m.excess = pyo.Var(range(len(history)), within=pyo.NonNegativeReals)
    m.tail = pyo.ConstraintList()
    for excess, returns in zip(m.excess.values(), history.tolist(), strict=True):
        m.tail.add(excess >= -sum(r * m.weight[i] for i, r in enumerate(returns)) - m.threshold)
    m.objective = pyo.Objective(expr=m.threshold + sum(m.excess.values()) / ((1 - level) * len(history)))
    return solved_weights(m, "odr_conic")


def choose_weights(history, level, gamma1, gamma2):
    assets = history.shape[1]
    robust = robust_weights(history, level, gamma1, gamma2)
    return np.column_stack([robust, sample_average_weights(history, level), np.full(assets, 1 / assets)])


def backtest(returns, window=60, hold=6, level=0.95, gamma1=0.02, gamma2=1.5, executor=None):
    """Out-of-sample returns, a column a strategy. `executor` is any concurrent.futures executor."""
    if not 2 <= window < len(returns) or hold < 1:
        raise ValueError(
            f"with {len(returns)} periods, give a window of 2 to {len(returns) - 1} and hold >= 1"
        )
    starts = range(window, len(returns), hold)
    choose = partial(choose_weights, level=level, gamma1=gamma1, gamma2=gamma2)
    chosen = (executor.map if executor else map)(choose, [returns[at - window : at] for at in starts])
    progress = tqdm(chosen, total=len(starts), unit="window")
    return np.vstack(
        [returns[at : at + hold] @ weights for weights, at in zip(progress, starts, strict=True)]
    )


def realised_cvar(returns, level):
    """The mean loss over the worst 1 − level of the periods."""
    tail = (1 - level) * len(returns)
    shares = np.clip(tail - np.arange(len(returns)), 0, 1)
    return -shares @ np.sort(returns) / tail


def report(outcomes, level):
    print(f"{len(outcomes)} periods out of sample, in per cent a period")
    print(f"{'':15}{'mean':>9}{'deviation':>11}{f'CVaR {level:g}':>11}{'worst':>9}")
    risks = [realised_cvar(returns, level) for returns in outcomes.T]
    for name, returns, risk in zip(STRATEGIES, 100 * outcomes.T, risks, strict=True):
        print(f"{name:15}{returns.mean():9.3f}{returns.std():11.3f}{100 * risk:11.3f}{returns.min():9.3f}")
    print(f"Lowest realised CVaR: {STRATEGIES[np.argmin(risks)]}")


def plot(outcomes, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(np.cumprod(np.vstack([np.ones(len(STRATEGIES)), 1 + outcomes]), axis=0), label=STRATEGIES)
    ax.set(xlabel="periods out of sample", ylabel="value of 1 invested")
    ax.legend()
    figure.savefig(path, dpi=120)


def synthetic_returns(periods=240, assets=20, seed=0):
    """A three-factor market with heavy tails."""
    rng = np.random.default_rng(seed)
    loadings = np.c_[rng.uniform(0.015, 0.045, assets), rng.normal(0, 0.012, (assets, 2))]
    noise = rng.standard_t(5, (periods, assets)) * rng.uniform(0.015, 0.05, assets)
    return 0.007 + rng.standard_t(5, (periods, 3)) @ loadings.T + noise


# Reading a CSV as spreadsheets save it.

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?%?", re.IGNORECASE)
PERIOD_NAME = re.compile(r"|dat(e|um)|time|period|day|week|month|year|yyyy.*", re.IGNORECASE)
DATE_FORMATS = ["%Y-%m-%d", "%Y-%m", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y"]
DATE_FORMATS += ["%d-%m-%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%b-%y"]
DATE_FORMATS += ["%d.%m.%y", "%d-%m-%y", "%Y/%m", "%m/%Y", "%m.%Y", "%m-%Y", "%B %Y", "%b-%Y", "%d %B %Y"]


def decode(raw, encoding):
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive; save the sheet as CSV")
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = encoding or next((name for mark, name in marks.items() if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding).replace("\ufeff", "")
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise ValueError(f"the text is not in {encoding}; name its encoding, such as --encoding cp1252")
    return text


def as_number(cell):
    """The cell as the text of a number, with either decimal mark, or None."""
    text = re.sub(r"^\((.*)\)$", r"-\1", cell.replace("−", "-").replace(" %", "%"))
    return text if NUMBER.fullmatch(text) else None


def split_rows(text, delimiter):
    """(line number, trimmed cells) for each row that is not blank."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [
        (reader.line_num, [unicodedata.normalize("NFKC", cell).strip() for cell in row]) for row in reader
    ]
    return [(line, cells) for line, cells in rows if any(cells)]


def find_table(text):
    """The header and the rows under it, without titles above and empty columns."""
    candidates = [split_rows(text, delimiter) for delimiter in "\t;|,"]
    # Decimal commas split into numbers too, so the comma is the last resort.
    rows = next((rows for rows in candidates if 2 * sum(len(c) > 1 for _, c in rows) > len(rows)), [])
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = Counter(filled).most_common(1)[0][0] if rows else 0
    for at, (line, cells) in enumerate(rows):
        if 2 * filled[at] > usual and any(re.search(r"\d[.,]\d|%", as_number(cell) or "") for cell in cells):
            if at == 0:
                raise ValueError(f"line {line} holds returns; put a header with the assets' names above it")
            break
    else:
        raise ValueError(
            "found no returns such as 0.012, in two or more columns separated by commas, semicolons or tabs"
        )
    while at > 1 and all(map(as_number, filter(None, rows[at - 1][1][1:]))) and same_shape(rows, at):
        at -= 1  # a first row of whole numbers
    header, body = rows[at - 1][1], rows[at:]
    for line, cells in body:
        if any(cells[len(header) :]) or any(header[len(cells) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells and the header on line {rows[at - 1][0]} has "
                f"{len(header)}; complete the line, or remove it if it is a note"
            )
    body = [(line, cells + [""] * len(header)) for line, cells in body]
    used = [at for at, name in enumerate(header) if name or any(cells[at] for _, cells in body)]
    return [header[at] for at in used], [(line, [cells[at] for at in used]) for line, cells in body]


def same_shape(rows, at):
    """Whether the row above is more data, not a header of numeric names."""
    above, own = rows[at - 1][1], rows[at][1]
    return len(above) == len(own) and bool(re.search(r"\d", above[0])) and len(rows[at - 2][1]) == len(own)


def holds_labels(name, cells):
    """Whether a column holds text, dates or row numbers instead of returns."""
    if not any(map(as_number, cells)):
        return any(cells)
    if PERIOD_NAME.fullmatch(name) and re.match(r"\d{4}", cells[0]):
        return True
    return all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells)


def time_order(labels, lines):
    """1 if the oldest period comes first and -1 if the newest does: a backtest must not run backwards."""
    dated = [bool(re.search(r"\d", label)) for label in labels]
    if any(dated) and not all(dated):
        at = dated.index(False)
        raise ValueError(f"line {lines[at]}: {labels[at]!r} is not a period; remove totals and notes")
    days = [re.sub(r"[T ]\d+:\d.*", "", label) for label in labels]
    readings = []
    for parse in [float, datetime.fromisoformat]:
        readings += parsed(parse, labels)
    for form in DATE_FORMATS:
        readings += parsed(lambda day, form=form: datetime.strptime(day, form), days)
    for times in readings:
        for order in (1, -1):
            if all(earlier < later for earlier, later in pairwise(times[::order])):
                return order
    if readings:
        times = readings[0]
        rising = 2 * sum(a < b for a, b in pairwise(times)) >= len(times) - 1
        at = next(at for at, (a, b) in enumerate(pairwise(times), 1) if a == b or (a < b) != rising)
        raise ValueError(f"line {lines[at]}: {labels[at]!r} is repeated or out of order; sort the periods")
    # In any other format, such as Q2 2017, the years still tell.
    years = [re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", label) for label in labels]
    if all(len(found) == 1 for found in years) and years[0] != years[-1]:
        for order in (1, -1):
            if years[::order] == sorted(years):
                return order
        raise ValueError("the years of the periods are out of order; sort the periods")
    print(f"Periods such as {labels[0]!r} are taken to run from oldest to newest.", file=sys.stderr)
    return 1


def parsed(parse, labels):
    try:
        return [[parse(label) for label in labels]]
    except ValueError:
        return []


def read_returns(path, percent=False, encoding=None):
    """The assets' names, and their returns as fractions with the oldest period first."""
    names, rows = find_table(decode(Path(path).read_bytes(), encoding))
    lines, columns = [line for line, _ in rows], zip(*(cells for _, cells in rows), strict=True)
    assets, periods = [], None
    if all(re.match(r"\d{4}-\d\d|\d+[./]\d+[./]\d+", name) for name in names[1:]):
        raise ValueError("the header holds dates; transpose the table, so that a row is a period")
    for name, cells in zip(names, columns, strict=True):
        if periods and name.lower() in ("month", "day") and all(map(str.isdigit, cells)):
            periods = [f"{period}{cell:0>2}" for period, cell in zip(periods, cells, strict=True)]
        elif not holds_labels(name, cells):
            assets.append((name, cells))
        elif re.search(r"\d", cells[0]) and (periods is None or periods[0] in ("0", "1")):
            periods = cells  # dates win over row numbers
        else:
            print(f"Column {name!r} holds no returns and is left out.", file=sys.stderr)
    order = time_order(periods, lines) if periods else 1
    names = [name for name, _ in assets]
    for name, count in Counter(names).items():
        if count > 1 or not name:
            raise ValueError(
                f"the header has {count} of the name {name!r}; put one name an asset just above the data"
            )
    returns = np.empty((len(lines), len(names)))
    for (row, column), _ in np.ndenumerate(returns):
        cell = assets[column][1][row]
        where, text = f"line {lines[row]}, column {names[column]!r}", as_number(cell)
        if text is None:
            raise ValueError(f"{where}: {cell!r} is not a return; fill in the cell or remove the line")
        value = float(text.rstrip("%").replace(",", ".")) / (100 if percent or "%" in text else 1)
        if value < -0.9998:  # −99.99 per cent is a common code for a missing value
            remedy = "is it a code for a missing value?" if percent else "for per cent, pass --percent"
            raise ValueError(f"{where}: {cell} would lose everything or more; {remedy}")
        returns[row, column] = value
    for name in np.array(names)[np.median(returns, axis=0) > 0.5]:
        raise ValueError(f"column {str(name)!r} holds prices, dates or per cents (--percent), not returns")
    return names, returns[::order]


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv", nargs="?", help="returns under a header; a column of dates is optional")
    parser.add_argument("--percent", action="store_true", help="1.5 in the file means 1.5 per cent")
    parser.add_argument("--encoding", help="of the file, if it is not Unicode")
    parser.add_argument("--window", type=int, default=60, help="periods to estimate from (60)")
    parser.add_argument("--hold", type=int, default=6, help="periods until new weights are chosen (6)")
    parser.add_argument("--level", type=float, default=0.95, help="of the CVaR (0.95)")
    parser.add_argument("--gamma1", type=float, default=0.02, help="doubt about the mean (0.02)")
    parser.add_argument("--gamma2", type=float, default=1.5, help="allowance on the covariance (1.5)")
    parser.add_argument("--seed", type=int, default=0, help="of the synthetic returns (0)")
    parser.add_argument("--plot", default="backtest.png", help="where the picture goes (backtest.png)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, help="run the windows in this many processes")
    where.add_argument("--scheduler", help="run the windows on the Dask cluster at this address")
    options = parser.parse_args(arguments)

    try:
        if options.csv:
            returns = read_returns(options.csv, options.percent, options.encoding)[1]
        else:
            returns = synthetic_returns(seed=options.seed)
        print(f"{options.csv or 'Synthetic returns'}: {len(returns)} periods of {returns.shape[1]} assets")
        with ExitStack() as stack:
            executor = None
            if options.scheduler:
                from dask.distributed import Client

                executor = stack.enter_context(Client(options.scheduler)).get_executor()
            elif options.workers:
                spawn = multiprocessing.get_context("spawn")  # forking a process with threads can hang
                executor = stack.enter_context(ProcessPoolExecutor(options.workers, mp_context=spawn))
            settings = options.window, options.hold, options.level, options.gamma1, options.gamma2
            outcomes = backtest(returns, *settings, executor=executor)
        report(outcomes, options.level)
        plot(outcomes, options.plot)
    except (OSError, ValueError, csv.Error, odr.ODRError) as error:
        sys.exit(f"{options.csv or 'backtest'}: {error}")
    print(f"Saved {options.plot}")


if __name__ == "__main__":
    main()
