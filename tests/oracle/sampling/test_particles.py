import numpy as np
import pytest
from scipy import stats

from exactgym import Start
from exactgym.oracle.core.sampling.particles import Particles
from exactgym.oracle.core.sampling.thinning import thin
from exactgym.oracle.lq.problem.start_sampling import weighted_starts
from exactgym.oracle.lq.process import LQProcess
from tests.scoring.toys import guessing_problem


def assert_mean(sample, truth, relative_error):
    """The sample's mean is the truth within its error, and that error is small."""
    error = stats.sem(sample, axis=0)
    assert (np.abs(sample.mean(axis=0) - truth) <= 4.5 * error + 1e-12 * np.abs(truth)).all()
    assert (error <= relative_error * np.abs(truth)).all()


def test_thinning_keeps_each_rows_mean_weight_in_runs_of_any_length():
    rng, lengths, copies = np.random.default_rng(0), [12, 2, 7, 4], 4000
    weights = rng.lognormal(sigma=2, size=25)
    features = np.column_stack([rng.normal(size=25), rng.integers(3, size=25), np.ones(25)])
    runs = np.repeat(np.arange(4 * copies), lengths * copies)
    rows, kept = thin(np.tile(weights, copies), np.tile(features, (copies, 1)), runs, 4, rng)
    assert np.bincount(runs[rows]).tolist() == [4, 2, 4, 4] * copies
    assert (np.diff(rows) > 0).all()
    assert_mean(np.bincount(rows, kept, len(runs)).reshape(copies, 25), weights, 0.2)


@pytest.mark.filterwarnings("error")
def test_rows_of_no_weight_and_features_that_never_vary_do_no_harm():
    weights, runs = np.array([0.0, 0.25, 0.0, 0.75, 0.0, 0.0, 0.0]), np.array([0] * 4 + [1] * 3)
    for features in (np.ones((7, 1)), np.arange(7.0)[:, None]):
        rows, kept = thin(weights, features, runs, 2, np.random.default_rng(0))
        assert (rows.tolist(), kept.tolist()) == ([1, 3], [0.25, 0.75])


def test_particles_measure_a_walks_tail_of_one_in_a_hundred_million():
    rng, runs, steps = np.random.default_rng(0), 50, 40
    particles = Particles.first(LQProcess(guessing_problem()), runs, 100, rng)
    for _ in range(steps):
        rows = np.repeat(np.arange(len(particles.runs)), 2)
        states = particles.states[rows] + np.resize([0.0, 1.0], (len(rows), 1))
        successors = particles.branched(rows, np.full(len(rows), 0.5), 0 * rows, states)
        particles, _ = successors.thinned(100, rng)
    tails = np.bincount(particles.runs, particles.weights * (particles.states[:, 0] > 36), runs)
    assert_mean(tails, stats.binom.sf(36, steps, 0.5), 0.15)


def test_weighted_starts_measure_rare_modes_zeros_and_ends():
    start = Start([1, 2, 5], [1 - 1e-6, 0, 1e-6], high=[3, 2, 6], zero_probabilities=[0.5, 1e-5, 0])
    weights, modes, x = weighted_starts(start, 200_000, np.random.default_rng(0))
    events = [modes == 2, x[:, 0] == 0, x[:, 1] == 0, x[:, 0] > 3 - 2e-4, x[:, 2] < 5 + 1e-5]
    sample = (len(weights) * weights * np.array([*events, x[:, 0]])).T
    assert_mean(sample, np.array([1e-6, 0.5, 1e-5, 0.5e-4, 1e-5, 1.0]), 0.05)
    assert not (modes == 1).any()


def test_weighted_starts_measure_a_rare_shift():
    start = Start([0], [0.25, 0.75], high=[1], shifts=[[0], [9]], shift_probabilities=[1, 1e-12])
    weights, modes, x = weighted_starts(start, 20_000, np.random.default_rng(0))
    sample = (len(weights) * weights * np.array([(x[:, 0] > 9.5) & (modes == 0), x[:, 0]])).T
    assert_mean(sample, np.array([0.125e-12, 0.5]), 0.05)
