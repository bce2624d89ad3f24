"""Algorithm 1 as plain loops over means and variances. It shares no code with the package."""

import numpy as np


def product(means, variances, prior_precision):
    """The product of Gaussians and a zero-mean prior."""
    variance = 1 / (np.sum(1 / variances) + prior_precision)
    return variance * np.sum(means / variances), variance


def quotient(mean, variance, other_mean, other_variance):
    result = 1 / (1 / variance - 1 / other_variance)
    return result * (mean / variance - other_mean / other_variance), result


def algorithm_1(Y, Phi, H0, iterations, prior_precision):
    """Y is (L, M, K), at the power that unit-variance channels give. Returns G, H and 1/β."""
    (L, M, K), N = Y.shape, Phi.shape[1]
    U, values, Vh = np.linalg.svd(Phi, full_matrices=False)
    Psi, psi = values[:, None] * Vh, values**2
    r = np.einsum("lp,lmk->pmk", U.conj(), Y)
    outside = np.sum(np.abs(Y) ** 2) - np.sum(np.abs(r) ** 2) if L > N else 0

    h, v_h, g, v_g = H0.astype(complex), np.ones((N, K)), np.zeros((N, M), complex), np.ones((N, M))
    s, v_s, beta = np.zeros((N, M, K), complex), np.ones((M, K)), 1.0
    mu, p, z = (np.zeros_like(r) for _ in range(3))
    v_p, v_z = np.zeros(r.shape), np.zeros(r.shape)
    q, v_q, v_entry = np.zeros_like(s), np.zeros(s.shape), np.zeros(s.shape)

    for iteration in range(iterations):
        if iteration:
            beta = L * M * K / (np.sum(np.abs(r - z) ** 2) + np.sum(v_z) + outside)
        for m, k in np.ndindex(M, K):
            v_p[:, m, k] = psi * v_s[m, k]
            p[:, m, k] = Psi @ s[:, m, k] - v_p[:, m, k] * mu[:, m, k]
            v_mu = 1 / (v_p[:, m, k] + 1 / beta)
            mu[:, m, k] = v_mu * (r[:, m, k] - p[:, m, k])
            v_q[:, m, k] = 1 / (np.abs(Psi.T) ** 2 @ v_mu)
            q[:, m, k] = s[:, m, k] + v_q[:, m, k] * (Psi.conj().T @ mu[:, m, k])

        for n in range(N):
            v = v_q[n].mean(axis=0)  # per user
            to_g, v_to_g = np.zeros((M, K), complex), np.zeros((M, K))
            to_h, v_to_h = np.zeros((M, K), complex), np.zeros((M, K))
            for m, k in np.ndindex(M, K):
                moment = abs(h[n, k]) ** 2 + v_h[n, k]
                to_g[m, k], v_to_g[m, k] = q[n, m, k] * h[n, k].conj() / moment, v[k] / moment
            for m in range(M):
                g[n, m], v_g[n, m] = product(to_g[m], v_to_g[m], prior_precision)
            for m, k in np.ndindex(M, K):
                moment = abs(g[n, m]) ** 2 + v_g[n, m]
                to_h[m, k], v_to_h[m, k] = q[n, m, k] * g[n, m].conj() / moment, v[k] / moment
            for k in range(K):
                h[n, k], v_h[n, k] = product(to_h[:, k], v_to_h[:, k], prior_precision)
            for m, k in np.ndindex(M, K):
                a, v_a = quotient(g[n, m], v_g[n, m], to_g[m, k], v_to_g[m, k])
                b, v_b = quotient(h[n, k], v_h[n, k], to_h[m, k], v_to_h[m, k])
                v_back = abs(b) ** 2 * v_a + abs(a) ** 2 * v_b + v_a * v_b
                v_entry[n, m, k] = 1 / (1 / v[k] + 1 / v_back)
                s[n, m, k] = v_entry[n, m, k] * (q[n, m, k] / v[k] + a * b / v_back)

        v_s = v_entry.mean(axis=0)
        v_z = 1 / (1 / v_p + beta)
        z = v_z * (p / v_p + beta * r)
    return g.T, h, 1 / beta
