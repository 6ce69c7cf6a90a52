"""A tile's responses in low rank: an interpolative decomposition with complex weights per frequency.

Within a tile every element's field solves the same wave equation, so at one frequency a few elements, the
skeleton, span the rest however aberrated they are. One order of elements serves all frequencies, of which
the lower and the weaker ones use only its beginning.
"""

import numpy as np

from sirfarm.engine.marching.operations import Operations
from sirfarm.model.checks import Array

_RIDGE = 1e-8  # the products are in float32, whose rounding the expansion must not amplify too much


def choose_skeleton(responses: Array, errors: Array) -> tuple[Array, Array]:
    """The elements in the order of pivoted Gram-Schmidt, and how many of them each chunk needs.

    `responses` (chunk, element, proxy) is at each chunk's highest frequency, and `errors` (chunk,) is
    relative. A rank above half the proxies shows that there are too few of those.
    """
    chunks, elements, proxies = responses.shape
    limit = min(elements, proxies // 2 + 1)
    residuals = (responses.real**2 + responses.imag**2).sum(-1, dtype=float)
    allowed = errors**2 * residuals.sum(1) + 1e-300
    directions = np.zeros((chunks, limit, proxies), np.complex64)  # conjugated
    order: list[int] = []
    ranks, open_ = np.full(chunks, limit), np.arange(chunks)
    for rank in range(limit):
        # The greatest product, so that the pivot is well conditioned at every frequency.
        scores = np.log(np.maximum(residuals[open_], 0) + 1e-3 * allowed[open_, None]).sum(0)
        scores[order] = -np.inf
        order.append(pivot := int(scores.argmax()))
        span = slice(open_[0], open_[-1] + 1)
        earlier, row = directions[span, :rank], responses[span, pivot, None].conj()
        row = row - (earlier @ row.conj().swapaxes(1, 2)).conj().swapaxes(1, 2) @ earlier
        row /= np.linalg.norm(row, axis=-1, keepdims=True) + np.float32(1e-30)
        directions[span, rank] = row[:, 0]
        residuals[span] -= abs(responses[span] @ row.swapaxes(1, 2))[..., 0] ** 2
        # Points that took no part in the fit have a larger error than the proxies.
        unseen = np.maximum(residuals[open_], 0).sum(1) * (proxies / (proxies - rank - 1)) ** 2
        ranks[open_[unseen <= allowed[open_]]] = rank + 1
        open_ = open_[unseen > allowed[open_]]
        if not len(open_):
            break
    return np.array(order), ranks


def expansion(responses: Array, skeleton: Array, operations: Operations) -> Array:
    """The least-squares matrix (frequency, element, skeleton) that gives all `responses` from a few."""
    xp = operations.library.xp
    rows = operations.host(responses[:, xp.asarray(skeleton)]).astype(complex)
    gram = rows @ rows.conj().swapaxes(1, 2)
    ridge = _RIDGE * np.trace(gram, axis1=1, axis2=2).real + 1e-300
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(len(skeleton))) @ rows
    return responses @ xp.asarray(inverse.conj().swapaxes(1, 2), np.complex64)
