"""Three length scales along axes that are turned in space.

Angles mean nothing at a sphere, so a search moves the matrix Rᵀ diag(log lengths) R instead. Its
six coordinates are the mean of the logarithms, and five for the shape.
"""

import numpy as np

from mralp._core.arrays import Floats

ANGLES = ("angle", "dip", "roll")
_PLANES = (0, 1), (0, 2), (1, 2)  # each angle turns the first of these axes towards the second
_APART = 1e-6  # this and the next keep the angles defined
_STEEPEST = np.radians(89.99)


def _basis() -> Floats:
    matrices = [np.eye(3), np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2]) / 3**0.5]
    for i, j in _PLANES:
        matrices.append(np.zeros((3, 3)))
        matrices[-1][i, j] = matrices[-1][j, i] = 1
    return np.reshape(matrices, (6, 9))


_TO_MATRIX = _basis()
_FROM_MATRIX = np.linalg.pinv(_TO_MATRIX)


def turned(radians: Floats) -> tuple[Floats, list[Floats]]:
    """R, whose rows are the axes; and for each angle, R's derivative times Rᵀ."""
    rotation = np.eye(3)
    spins = list[Floats]()
    for (i, j), angle in zip(_PLANES, radians, strict=True):
        turn = np.eye(3)
        spin = np.zeros((3, 3))
        turn[[i, j], [i, j]] = np.cos(angle)
        turn[i, j] = np.sin(angle)
        turn[j, i] = -np.sin(angle)
        spin[i, j] = 1
        spin[j, i] = -1
        rotation = turn @ rotation
        spins = [*(turn @ each @ turn.T for each in spins), spin]
    return rotation, spins


def to_coordinates(plain: Floats) -> Floats:
    """From the three logarithms and the three angles, in radians."""
    rotation = turned(plain[3:])[0]
    return (rotation.T * plain[:3] @ rotation).ravel() @ _FROM_MATRIX


def from_coordinates(coordinates: Floats) -> Floats:
    """The way back, with the longest axis first."""
    logs, axes = np.linalg.eigh((coordinates @ _TO_MATRIX).reshape(3, 3))
    logs = (np.maximum.accumulate(logs - _APART * np.arange(3)) + _APART * np.arange(3))[::-1]
    first = axes[:, 2]
    second = axes[:, 1]
    if np.arctan2(first[1], first[0]) < 0:
        first = -first
    angle = np.arctan2(first[1], first[0])
    dip = np.clip(np.arctan2(first[2], np.hypot(*first[:2])), -_STEEPEST, _STEEPEST)
    along, across = turned(np.array([angle, dip, 0]))[0][1:] @ second
    return np.r_[logs, angle, dip, (np.arctan2(across, along) + np.pi / 2) % np.pi - np.pi / 2]


def stretch(plain: Floats) -> Floats:
    """The derivative of each logarithm and angle (a row) by each coordinate."""
    rotation, spins = turned(plain[3:])
    logs = np.diag(plain[:3])
    changes = [*map(np.diag, np.eye(3)), *(logs @ spin + spin.T @ logs for spin in spins)]
    forward = np.array([(rotation.T @ each @ rotation).ravel() for each in changes]) @ _FROM_MATRIX
    return np.linalg.inv(forward.T)
