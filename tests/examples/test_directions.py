import pytest

from examples import directions


def test_one_optimised_direction_beats_every_eigenvector(capsys):
    directions.compare_single_directions()
    printed = [line.split()[-1] for line in capsys.readouterr().out.splitlines()[1:]]
    assert printed == ["1.7877", "1.2999", "1.9154", "5.0214", "5.0214"]


def test_as_many_directions_as_pieces_are_exact_and_as_many_components_are_not(capsys):
    directions.compare_dimensions(directions.busiest_line(), [4])
    lines = capsys.readouterr().out.strip().splitlines()
    exact = float(lines[0].split()[-1])
    _, pca_lower, odr_lower, odr_upper, pca_upper = map(float, lines[-1].split())
    assert (odr_lower, odr_upper) == pytest.approx((exact, exact), rel=1e-4)
    assert pca_lower < 0.95 * exact and pca_upper > 1.05 * exact
