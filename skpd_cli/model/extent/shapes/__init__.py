"""The shapes that a region may take. Each is a file; the blocks' cut always competes with those listed here."""

from skpd_cli.model.extent.shapes.ellipsoids import Ellipsoids

SHAPES = (Ellipsoids,)
