"""Problems as textbooks state them, on simulated data. Each takes a generator, and a factor on its dimensions.

``CLASSICS`` are the 24 best known, and ``OTHERS`` are further problems and spellings.
"""

from . import budgets, images, kernels, low_rank, others, signals, spellings

_MODULES = (budgets, kernels, low_rank, spellings, signals, images, others)
CLASSICS = [problem for module in _MODULES for problem in module.CLASSICS]
OTHERS = [problem for module in _MODULES for problem in module.OTHERS]
