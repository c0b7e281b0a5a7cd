"""Dense arbors, grown towards target points (Cuntz et al., 2010)."""

import numpy as np

from neuron_monai.synthesis.arbors import STEP, Arbor
from neuron_monai.synthesis.draws import Rng, log_uniform


def wire(points: np.ndarray, balance: float) -> tuple[np.ndarray, np.ndarray]:
    """Join `points` to the first, always by the least new cable + `balance` × path to the root.

    Returns the order in which they join, and each one's parent.
    """
    count = len(points)
    parent, path = np.full(count, -1), np.zeros(count)
    cost, waiting, order = np.full(count, np.inf), np.ones(count, bool), [0]
    for _ in range(count - 1):
        last = order[-1]
        waiting[last] = False
        span = np.linalg.norm(points - points[last], axis=1)
        offer = span + balance * (path[last] + span)
        better = waiting & (offer < cost)
        cost[better], parent[better], path[better] = offer[better], last, path[last] + span[better]
        order.append(int(np.where(waiting, cost, np.inf).argmin()))
    return np.array(order), parent


def fill_territory(
    rng: Rng, arbor: Arbor, root: int, points: np.ndarray, radius: float, brightness: float
) -> None:
    """Grow from row `root`, which lies at the first of `points`, to all the others.

    A fibre is the thinner and dimmer the fewer targets it serves.
    """
    order, parent = wire(points, rng.uniform(0.1, 0.8))
    served = np.ones(len(points))
    for node in order[:0:-1]:
        served[parent[node]] += served[node]
    # Each fibre passes smoothly through its targets, and a side branch leaves at an angle.
    heading = points - points[parent]
    heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-9)
    heading[0] = 0
    thinning, dimming = rng.uniform(0.05, 0.35), rng.uniform(0, 0.35)
    rows = {0: root}
    for node in order[1:].tolist():
        start, end = points[parent[node]], points[node]
        length = float(np.linalg.norm(end - start))
        bend = 0.3 * heading[parent[node]] + 0.8 * arbor.habit.wander * rng.normal(size=3)
        t = np.linspace(0, 1, max(int(length / STEP), 2) + 1)[1:, None]
        way = start + t * (end - start) + 2 * length * t * (1 - t) ** 2 * bend
        share = served[node] / served[0]
        shine = brightness * share**dimming * log_uniform(rng, 0.8, 1.25)
        rows[node] = arbor.course(
            rows[parent[node]],
            way,
            max(radius * share**thinning, 0.6),
            max(shine, arbor.habit.dimmest),
            tip=served[node] == 1,
        )
