"""Calibrate the partial factors of a steel member over a range of load ratios.

A member is designed by W·fyk/γM = γG·Gk + γQ·Qk. With γM fixed, we seek the γG and γQ that keep β
nearest its target, whatever share of the load is variable.
"""

import jax
import numpy as np

import jaxrel as rel

TARGET_BETA = 3.8
GAMMA_M = 1.0
LOAD_RATIOS = np.array([0.2, 0.35, 0.5, 0.65, 0.8])  # Qk / (Gk + Qk), where Gk + Qk = 1
WEIGHTS = np.array([0.1, 0.25, 0.3, 0.25, 0.1])  # how often each is built


def problem_for(capacity, ratio):
    """Every input is in units of its characteristic value."""
    inputs = {
        "fy": rel.LogNormal(quantiles={0.05: 1.0}, cov=0.07),
        "model": rel.LogNormal(mean=1.1, cov=0.05),
        "G": rel.Normal(1.0, cov=0.1),
        "Q": rel.Gumbel(mean=0.9, cov=0.22),  # the largest in 50 years
        "capacity": capacity,
        "ratio": ratio,
    }
    return rel.Problem(margin, inputs)


def margin(fy, model, G, Q, capacity, ratio):
    return model * capacity * fy - (1 - ratio) * G - ratio * Q


def required(key, ratio):
    """The characteristic capacity that meets the target at this ratio."""
    return rel.solve_for(
        key, lambda capacity: problem_for(capacity, ratio), target_beta=TARGET_BETA, bounds=(1, 3)
    )


keys = jax.random.split(jax.random.key(0), (2, len(LOAD_RATIOS)))
solutions = list(map(required, keys[0], LOAD_RATIOS))
# A capacity's distance from the required one, times the slope of β, is its distance in β.
scales = np.sqrt(WEIGHTS) * [each.slope for each in solutions]
shares = GAMMA_M * np.column_stack([1 - LOAD_RATIOS, LOAD_RATIOS])
capacities = np.array([each.value for each in solutions])
factors = np.linalg.lstsq(scales[:, None] * shares, scales * capacities)[0]
designs = map(problem_for, shares @ factors, LOAD_RATIOS)
betas = np.array([result.beta for result in map(rel.estimate, keys[1], designs)])
print(f"gamma_G = {factors[0]:.2f}, gamma_Q = {factors[1]:.2f}; beta = {np.round(betas, 2)}")
