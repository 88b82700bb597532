"""Known mixtures to simulate from, among them those of the papers that mixpyro follows.

Examples
--------
>>> from mixpyro import designs
>>> x, labels = designs.zhang(5).sample(seed=0)
>>> x.shape
(250, 4)
"""

from mixpyro.studies.design import Design
from mixpyro.studies.ready_made import arnaud, ring, zhang

__all__ = ["Design", "arnaud", "ring", "zhang"]
