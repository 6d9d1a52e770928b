"""Agreement with statsmodels, and gradients against finite differences.

python -m benchmarks.statistics.accuracy
"""

import jax

from benchmarks.shared.linear import OBJECTIVES, linear_case, objective_gradient_gap, statsmodels_gaps


def main():
    jax.config.update("jax_enable_x64", True)
    for start in ("known", "stationary", "diffuse"):
        gaps = [statsmodels_gaps(*linear_case(n, m, start, rows=200)) for n, m in ((3, 2), (4, 6), (12, 5))]
        print(f"Largest difference from statsmodels, {start} start, correlated channels, 20% missing")
        for name in gaps[0]:
            print(f"  {name:24}{max(gap[name] for gap in gaps):.1e}")
    print("Gradient against finite differences, 20% missing")
    for objective, residual in OBJECTIVES:
        print(f"  {objective:12}{residual:15}{objective_gradient_gap(objective, residual):.1e}")


if __name__ == "__main__":
    main()
