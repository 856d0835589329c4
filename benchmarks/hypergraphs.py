"""Hypergraphs: missing groups beside a logistic regression, hidden classes, and large sizes."""

import itertools
from functools import partial

import numpy as np
from common import cpu_timed, data_file, header, in_fresh_process, peak_bytes, row, run_parts
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, average_precision_score

import torchsmooth as ts

HIDDEN, SCHOOLS = 0.2, ("primary", "high")
SIDES = [*itertools.combinations(range(3), 2)]


def school(name: str) -> tuple[list[list[int]], np.ndarray]:
    lines = data_file(f"hypergraphs/{name}-school.txt").read_text().split()
    classes = np.loadtxt(data_file(f"hypergraphs/{name}-school-classes.txt"), int)
    return [[int(vertex) - 1 for vertex in line.split(",")] for line in lines], classes


def teams(vertices: int, edges: int, largest: int) -> list[list[int]]:
    """Like co-authors: a team often keeps some of an earlier one, and adds colleagues."""
    rng, found = np.random.default_rng(0), []
    for _ in range(edges):
        earlier = found[rng.integers(len(found))] if found and rng.random() < 0.6 else []
        team = {vertex for vertex in earlier if rng.random() < 0.6}
        department = min(team, default=rng.integers(vertices)) // 40 * 40
        size = rng.integers(3, largest + 1)
        while len(team) < size:
            colleague = department + int(40 * rng.random() ** 2)
            team.add(int(colleague if rng.random() < 0.85 else rng.integers(vertices)))
        found.append(sorted(team))
    return found


def triples_of(edges: list[list[int]]) -> np.ndarray:
    return np.unique([t for edge in edges for t in itertools.combinations(sorted(edge), 3)], axis=0)


def pair_counts(triples: np.ndarray, size: int) -> np.ndarray:
    ends = np.concatenate([triples[:, side] for side in SIDES]).T
    upper = csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size)).toarray()
    return upper + upper.T


def trial(triples: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The kept triples; and groups to rank, whether each was hidden, and how many it stands for.

    Groups whose three pairs are all linked are listed in full, and the rest are sampled.
    """
    is_hidden = rng.random(len(triples)) < HIDDEN
    linked = np.triu(pair_counts(triples[~is_hidden], size) > 0)
    closed = [
        (a, b, c) for a, b in np.argwhere(linked) for c in np.flatnonzero(linked[a] & linked[b])
    ]
    known = {*map(tuple, triples)}
    closed = [group for group in closed if group not in known]
    known.update(closed)
    drawn = map(tuple, np.sort(rng.integers(size, size=(100_000, 3))))
    others = [group for group in drawn if len({*group}) == 3 and group not in known]
    groups = np.array([*triples[is_hidden], *closed, *others])
    weights = np.ones(len(groups))
    weights[-len(others) :] = (size * (size - 1) * (size - 2) / 6 - len(known)) / len(others)
    return triples[~is_hidden], groups, np.arange(len(groups)) < is_hidden.sum(), weights


def regression(kept: np.ndarray, size: int, groups: np.ndarray, seed: int) -> np.ndarray:
    """On the pairs' counts and the degrees, as by Benson and others (2018)."""

    def features(triples: np.ndarray, at: np.ndarray) -> np.ndarray:
        counts = pair_counts(triples, size)
        sides = np.sort([counts[at[:, a], at[:, b]] for a, b in SIDES], 0).T
        return np.hstack([np.log1p(sides), sides > 0, np.log1p(np.sort(counts.sum(1)[at]))])

    rest, examples, answers, weights = trial(kept, size, np.random.default_rng([seed, 1]))
    model = LogisticRegression(solver="newton-cholesky")
    return model.fit(features(rest, examples), answers, weights).predict_proba(
        features(kept, groups)
    )[:, 1]


def fitted(triples: np.ndarray, size: int, device: str) -> ts.Estimate:
    y = ts.Entries(triples, np.ones(len(triples), "f4"), (size,) * 3, absent="zero")
    return ts.denoise(y, symmetric=True, mask="distinct", device=device)


def missing(device: str) -> None:
    """Means of three splits. The top hundred's chances are those that `--missed 0.2` gives."""
    cases = {f"{name} school": school(name)[0] for name in SCHOOLS}
    cases["a quarter of the primary school's edges"] = cases["primary school"][::4]
    cases |= {"small teams": teams(2000, 3000, 4), "teams of up to 15": teams(800, 300, 15)}
    header("hypergraph", "average precision", "regression's", "top 100: chance", "hits", "seconds")
    for name, edges in cases.items():
        triples, results = triples_of(edges), []
        size = triples.max() + 1
        for seed in range(3):
            kept, groups, answers, weights = trial(triples, size, np.random.default_rng(seed))
            seconds, fit = cpu_timed(partial(fitted, kept, size, device))
            ours, theirs = fit.predict(groups).cpu().numpy(), regression(kept, size, groups, seed)
            top = np.argsort(-ours)[:100]
            chance = (HIDDEN / (1 - HIDDEN) * ours[top] / (1 - ours[top])).clip(max=1).mean()
            precision = partial(average_precision_score, answers, sample_weight=weights)
            results.append(
                [precision(ours), precision(theirs), chance, answers[top].mean(), seconds]
            )
        row(name, *np.mean(results, 0))


def classes(device: str) -> None:
    """Of the vertices that lie in a triple."""
    header("school", "neighbours in the order who are classmates", "adjusted Rand index")
    for name in SCHOOLS:
        edges, truth = school(name)
        fit = fitted(triples := triples_of(edges), len(truth), device)
        order, seen = fit.order[0].cpu().numpy(), np.unique(triples)
        in_order, clusters = truth[order[np.isin(order, seen)]], fit.clusters(len(set(truth)))
        index = adjusted_rand_score(truth[seen], clusters.cpu().numpy()[seen])
        row(name, np.mean(in_order[1:] == in_order[:-1]), index)


def _cost(vertices: int, device: str) -> tuple[int, float, int]:
    triples = triples_of(teams(vertices, 5 * vertices, 4))
    fitted(triples[:200], vertices, device)  # pays for the imports
    fit = partial(fitted, triples, vertices, device)
    return len(triples), *cpu_timed(partial(peak_bytes, fit, device))


def sizes(device: str) -> None:
    header("vertices", "triples", "seconds", "peak beyond start-up, MB")
    for vertices in (2000, 20_000):
        triples, seconds, peak = in_fresh_process(_cost, vertices, device)
        row(vertices, triples, seconds, round(peak / 1e6))


if __name__ == "__main__":
    run_parts(__doc__, missing, classes, sizes)
