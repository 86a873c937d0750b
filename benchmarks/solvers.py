"""The HJB solvers beside SciPy, at scale, and against each other."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jsdectrl as jc
from benchmarks.measure import check_agreement, peak_gigabytes, show, timed
from benchmarks.workloads import hub_network, sparse_network, standard_problem
from tests.cases import random_network, reference_problem
from tests.exact import policy_cost

TOLERANCE = 1e-5


def scipy_value(problem: jc.Problem, nodes: int = 48) -> float:
    """The standard problem's coefficient equations with RK45, kept at as many times as ours."""
    model, users, rho = problem.model, problem.users, float(problem.objective.rho)
    A, B = (n.to_scipy().astype(float) for n in (model.influence, model.activity.excitation))
    base, transposed, edges = np.asarray(model.base, float), A.T.tocsr(), A.tocoo()
    options = {"method": "RK45", "rtol": TOLERANCE, "atol": TOLERANCE / 100}
    intensity = solve_ivp(
        lambda t, rate: 1 - rate + B @ rate, (0, 10), np.ones(users), dense_output=True, **options
    ).sol

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        P, v, rate = y[: users**2].reshape(users, users), y[users**2 : -1], intensity(t)
        pulled = transposed @ P
        spread = np.bincount(edges.col, edges.data * pulled[edges.col, edges.row], users)
        half = rate[:, None] * pulled - P
        dP = half + half.T - P @ P / rho
        dP.flat[:: users + 1] += 1 + rate * spread
        dv = -1 + rate * (transposed @ v) - v + P @ (base - v / rho)
        dv0 = users / 2 + v @ (base - v / (2 * rho)) + 0.2**2 * np.trace(P) / 2
        return -np.r_[dP.ravel(), dv, dv0]

    end = np.r_[np.eye(users).ravel(), -np.ones(users), users / 2]
    y = solve_ivp(rates, (10, 0), end, t_eval=np.linspace(10, 0, nodes), **options).y[:, -1]
    return y[-1] - 10 * y[users**2 : -1].sum() + 50 * y[: users**2].sum()


def dense() -> None:
    """The dense solver at 500 users."""
    theirs = timed(partial(scipy_value, standard_problem(500)), 2)
    show("SciPy RK45, float64", theirs)
    for wide in False, True:
        with jax.enable_x64(wide):
            ours = timed(partial(jc.solve, standard_problem(500), "dense", tolerance=TOLERANCE), 3)
        check_agreement(ours.result.value, theirs.result, 1e-4)
        show(f"solve, float{64 if wide else 32}", ours, f"{theirs.warm / ours.warm:.1f} × as fast")


def sparse() -> None:
    """The sparse solver at 280,000 users, in units of SciPy's sparse product."""
    problem = standard_problem(280_000)
    matrix, x = problem.model.influence.to_scipy(), np.ones(problem.users, np.float32)
    products = timed(lambda: [(matrix @ x)[0] for _ in range(100)], 3)
    show("100 SciPy CSR products", products)
    ours = timed(partial(jc.solve, problem), 1)
    note = f"{100 * ours.warm / products.warm:,.0f} products, {peak_gigabytes():.1f} GB"
    show("solve", ours, note)
    simulated = jc.simulate(problem, ours.result.policy, key=jax.random.key(0), paths=2)
    check_agreement(simulated.cost, ours.result.value, 0.01)


def million() -> None:
    """A million users from cold: build, solve and simulate 8 paths."""

    def work() -> None:
        problem = standard_problem(1_000_000)
        solution = jc.solve(problem)
        simulated = jc.simulate(problem, solution.policy, key=jax.random.key(0), paths=8)
        check_agreement(simulated.cost, solution.value, 0.01)

    show("build, solve and 8 paths, cold", timed(work, 0))


def quality() -> None:
    """The exact cost of the sparse policy over the dense optimum, at 100 users."""
    users = 100
    given = {"objective": "track", "content": "opinion", "horizon": 10.0, "running": 1.0}
    given |= {"terminal": 1.0, "eta": 1.0, "omega1": 1.0, "omega2": 1.0, "theta": 0.2}
    given |= {"b": np.random.default_rng(0).uniform(-1, 1, users)}
    given |= {"B": sparse_network(users, 10, 0.5, 2).toarray()}
    opinion = {"state": "opinion", "x0": -10.0, "target": 1.0}
    cases = {
        "random": opinion | {"A": sparse_network(users, 10, 0.25, 1).toarray()},
        "signed": opinion | {"A": random_network(users, 10, 1.0, 1, signed=True).toarray()},
        "hubs": opinion | {"A": hub_network(users, 10, 0.25, 1).toarray()},
        "activity": {"state": "intensity", "x0": 1.0, "target": 5.0},
    }
    for name, case in cases.items():
        for every, rho in (1, 0.1), (5, 0.1), (1, 10.0), (5, 10.0):
            whole = given | case | {"rho": rho, "controlled": jnp.arange(users) % every == 0}
            problem = reference_problem("activity_track", **whole)
            cost = policy_cost(whole, jc.solve(problem, "sparse").policy)
            ratio = cost / jc.solve(problem, "dense").value
            print(f"  {name:<10}ρ = {rho:<5g}{100 // every:4}% controlled  {ratio:.5f}", flush=True)
