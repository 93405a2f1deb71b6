import numpy as np
import pytest

from tests.support.cases import cases
from tests.support.networks import network
from twinpath import Demand
from twinpath_common.statistics import BatchMeans, student_t
from twinpath_controller import Routing, simulate
from twinpath_controller.simulation.experiment import Method, Series, find_capacity, measure

TWO_FIBRES = network("AB ABx", 8)


def erlang_b(load, circuits):
    blocking = 1.0
    for count in range(1, circuits + 1):
        blocking = load * blocking / (count + load * blocking)
    return blocking


def method(seed, precision=0.05):
    return Method(TWO_FIBRES, Demand("", ""), None, seed, 0.95, precision, 2_000_000, None)


@pytest.mark.parametrize(("protection", "circuits", "load"), [("dedicated", 8, 5), ("none", 16, 12)])
@pytest.mark.parametrize("algorithm", ["wavelength-scan", "exact", "rearrange"])
def test_two_parallel_fibres_give_erlang_b(algorithm, protection, circuits, load):
    requests = cases(2_000_000)
    result = simulate(TWO_FIBRES, load, requests, routing=Routing(algorithm), template=Demand("", "", protection))
    assert result.blocking == pytest.approx(erlang_b(load, circuits), rel=0.02 * (2_000_000 / requests) ** 0.5)


@pytest.mark.parametrize(("load", "requests"), [(6, 10_000), (2.5, 10_000)])
def test_the_intervals_cover_erlang_b_about_95_times_in_100(load, requests):
    template, truth = Demand("", "", "dedicated"), erlang_b(load, 8)
    runs = [
        simulate(TWO_FIBRES, load, requests, routing=Routing("exact"), template=template, seed=seed)
        for seed in range(cases(400))
    ]
    covered = sum(low <= truth <= high for low, high in (run.ci95 for run in runs))
    assert cases(370, quick=34) <= covered <= cases(392, quick=40)


def test_stopping_at_a_precision_keeps_the_coverage():
    points = [measure(method(seed, 0.1), Series(Routing("exact"), "dedicated", 8), 5) for seed in range(cases(300))]
    assert all(point.precise and point.high - point.low <= 0.2 * point.blocking for point in points)
    covered = sum(point.low <= erlang_b(5, 8) <= point.high for point in points)
    assert cases(276, quick=25) <= covered <= cases(294, quick=30)


def test_bursts_widen_the_interval():
    rng, widths = np.random.default_rng(1), []
    for burst in (1, 25):
        means = BatchMeans()
        means.add(np.repeat(rng.random(1_000_000 // burst) < 0.01, burst))
        widths.append(means.estimate(load=1).precision)
    assert widths[1] / widths[0] == pytest.approx(5, rel=0.35)


def test_no_blocking_gives_an_upper_bound_and_no_estimate():
    point = measure(Method(**vars(method(1)) | {"max_requests": 50_000}), Series(Routing(), "dedicated", 8), 0.2)
    assert (point.offered, point.blocking, point.low, point.precise) == (50_000, None, 0, False)
    assert 3 / 50_000 < point.high < 20 / 50_000


def test_the_load_at_a_target_blocking_is_erlangs():
    found = find_capacity(method(1, 0.03), Series(Routing(), "dedicated", 8), 0.01)
    assert found.load == pytest.approx(3.128, rel=0.015) and found.low < found.load < found.high < found.low + 0.1
    assert found.carried == pytest.approx(0.99 * found.load)


@pytest.mark.parametrize(("freedom", "table"), [(7, 2.365), (15, 2.131), (63, 1.998)])
def test_students_t_matches_the_tables(freedom, table):
    assert student_t(0.975, freedom) == pytest.approx(table, abs=0.002)


def test_the_search_for_a_load_does_not_run_far_into_overload_when_it_has_no_slope():
    rough = Method(network("AB ABx", 22), Demand("", ""), None, 1, 0.95, 0.2, 200_000, None)
    found = find_capacity(rough, Series(Routing("two-step"), "none", 22), 0.01)
    assert max(point.load for point in found.points) < 1.5 * found.load
