"""Problems that pass the adaptive filter's tests for a Kalman update in any one cycle, but are not linear."""

import numpy as np

from studies.problems import HELD_OUT, STANDARD, filtered, scores


def test_an_unknown_coefficient_is_not_pooled_as_if_the_model_were_linear():
    problem = HELD_OUT["Persistence"].shortened(120)
    result = filtered(problem, n=200, seed=100)
    assert scores(problem, result.mean, result.sd, np.array(problem.reference())).miss < 0.8


def test_a_kalman_update_in_many_stages_leaves_no_outliers_behind():
    robot = STANDARD["Robot"].shortened(1)
    # The uniform prior passes for a Gaussian with some seeds.
    results = [filtered(robot, n=200, seed=seed) for seed in range(6)]
    deviations = [result.sd[0, :2] for result in results if result.metrics["route"][0] == "kalman"]
    assert deviations
    offsets = np.ones(2) - robot.landmarks
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    linearised = 0.1 * np.sqrt(np.diagonal(np.linalg.inv(directions.T @ directions)))
    np.testing.assert_allclose(deviations / linearised, 1, atol=0.35)
