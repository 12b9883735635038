"""A cantilever's deflection by CalculiX (Debian: apt install calculix-ccx), in under 100 calls."""

from pathlib import Path

import jax

import jaxrel as rel

inputs = {
    "E": rel.LogNormal(mean=210e3, cov=0.05),
    "width": rel.LogNormal(mean=40.0, cov=0.02),
    "depth": rel.LogNormal(mean=60.0, cov=0.03),
    "load": rel.LogNormal(quantiles={0.98: 900.0}, cov=0.2),
    "limit": 25.0,
}
calculix = rel.Program(
    ["ccx", "-i", "beam"],
    templates={"beam.inp": Path(__file__).with_suffix(".inp")},
    read={"deflection": ("beam.dat", r"^ +11 +{number} +{value}")},  # node, ux, uy
    timeout=60,
    journal="cantilever.sqlite",
)
problem = rel.Problem(lambda limit, deflection: limit - deflection, inputs, model=calculix)

if __name__ == "__main__":
    print(rel.estimate(jax.random.key(0), problem, max_calls=100))
