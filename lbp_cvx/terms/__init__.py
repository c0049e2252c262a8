"""How a table's terms become columns, and fitted coefficients become functions.

1. `layout` lists the terms from the user's `choices`. Each variable gets an `Axis`, its map to [0, 1] (`axes`), and
   each main effect a `Term` (`base`) of one of the `kinds`: of one variable (`binned`) or of several (`surface`).
2. A term gives `Factor`s, which are functions of its variable. A product of factors is a `Piece`, and a list of pieces
   is a `Dictionary`, which can be evaluated at any rows (`pieces`).
3. Each method makes its dictionary: `lbp_columns`, `cosso_columns`, and for pattern search `risk_factors` and
   `pattern`. The evidence takes blocks as the terms and their `interactions` propose them.
4. `columns` turns a dictionary into the solver's design, held whole or left unbuilt (`long_design`,
   `interaction_design`).
5. A dictionary with coefficients is a `Function` (`function`), which predicts and is saved.

Imports point one way in this folder too; tests/terms/test_imports.py has the order.
"""
