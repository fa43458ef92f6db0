"""Telling from a table of embeddings which tokens' vectors are still as they were started.

Pretraining gives each token that it sees a vector of its own. Those that it never sees all get the same updates,
and so end up together, or at zero. Tokens that were added later start as a blend of other tokens, or at random.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

CHUNK = 256
# As shares of the usual distance from a vector to its nearest neighbour.
_AT_THE_MEAN = 0.05
_ROUNDING = 0.01


def features(table: Tensor, count: int) -> Tensor:
    """Return about `count` of the table's columns, evenly spaced, in fp32."""
    return table[:, :: max(1, table.shape[1] // count)].float()


def spaced(tokens: int) -> Tensor:
    """Return an evenly spaced sample of the ids below `tokens`."""
    return torch.linspace(0, tokens - 1, CHUNK).long().unique()


def gaps(points: Tensor, tokens: Tensor, among: Tensor) -> Tensor:
    """Return the distance from each of `tokens` to the nearest other one of `among`."""
    others = points[among]
    found = (
        torch.cdist(points[some], others).masked_fill_(some[:, None] == among, torch.inf).amin(1)
        for some in tokens.split(CHUNK)
    )
    return torch.cat(list(found))


def huddled(points: Tensor, used: set[int], reserved: set[int], within: Tensor) -> set[int]:
    """Return the used tokens whose vector is `within` that distance of another, of zero or of the mean.

    One of the two must be `reserved` (an added token or a spare row), since comparing all pairs would take minutes.
    """
    reserved = {each for each in reserved if each < len(points)}
    reserved |= {len(points), len(points) + 1}  # zero and the mean, which join the table here
    points = torch.cat([points, torch.zeros_like(points[:1]), points.mean(0, keepdim=True)])
    found = set()
    for tokens, among in ((used & reserved, range(len(points))), (used - reserved, reserved)):
        ids = torch.tensor(sorted(tokens), dtype=torch.long)
        others = torch.tensor(sorted(among), dtype=torch.long)
        found.update(ids[gaps(points, ids, others) < within].tolist())
    return found


def between_halves(points: Tensor, merges: Tensor, usual: Tensor) -> set[int]:
    """Return the tokens of (token, left, right) merges that lie on the line between their halves, as a mean does."""
    merges = merges[merges.amax(1) < len(points)]
    token, left, right = points[merges].unbind(1)
    along = normalize(right - left)
    offset = token - left
    off_the_line = (offset - along * (offset * along).sum(1, keepdim=True)).norm(dim=1)
    return set(merges[off_the_line < _AT_THE_MEAN * usual, 0].tolist())


def made_of_pieces(points: Tensor, spellings: Mapping[int, Sequence[int]], usual: Tensor) -> set[int]:
    """Return the tokens that are a mean, a sum or any other blend of the tokens that spell them."""
    found = set()
    for token, pieces in spellings.items():
        parts = points[sorted(set(pieces))]
        if 2 * len(parts) > points.shape[1]:  # so many could make up any vector
            parts = points[list(pieces)].mean(0, keepdim=True)
        if _left_over(points[token], parts).norm() < _AT_THE_MEAN * usual:
            found.add(token)
    return found


def made_of_others(points: Tensor, tokens: Collection[int], usual: Tensor) -> set[int]:
    """Return the tokens that are a blend of a few others, such as words that describe them.

    The others are found by orthogonal matching pursuit.
    """
    if not tokens:
        return set()
    directions = _directions(points)
    found = set()
    for token in tokens:
        parts = points.mean(0, keepdim=True)
        for _ in range(points.shape[1] // 8):
            likeness = directions @ _left_over(points[token], parts)
            likeness[token] = -torch.inf
            parts = torch.cat([parts, points[likeness.argmax()][None]])
        if _left_over(points[token], parts).norm() < _ROUNDING * usual:
            found.add(token)
    return found


def drawn_at_random(points: Tensor, tokens: Collection[int], vocabulary: int) -> set[int]:
    """Return the tokens that resemble no other more than by chance, in a table whose usual token clearly does."""
    directions = _directions(points)

    def likeness(ids: Tensor) -> Tensor:
        cosines = directions[ids] @ directions.T
        return cosines.scatter_(1, ids[:, None], 0).amax(1)

    # A random direction's cosines have a deviation of 1/√d, and the largest of n is about √(2 ln n) deviations.
    chance = (math.sqrt(2 * math.log(len(points))) + 1) / math.sqrt(points.shape[1])
    ids = torch.tensor(sorted(tokens), dtype=torch.long)
    alone = ids[torch.cat([likeness(some) for some in ids.split(CHUNK)]) < chance]
    if len(alone) and likeness(spaced(vocabulary)).median() > 1.5 * chance:
        return set(alone.tolist())
    return set()


def _directions(points: Tensor) -> Tensor:
    """Return the vectors at length 1, without the direction of their mean, which they all share."""
    mean = normalize(points.mean(0), dim=0)
    return normalize(points - torch.outer(points @ mean, mean))


def _left_over(vector: Tensor, parts: Tensor) -> Tensor:
    """Return the residual of `vector`, after its projection onto the rows of `parts`."""
    return vector - vector @ torch.linalg.pinv(parts) @ parts
