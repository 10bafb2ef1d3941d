"""`make table-fit-suite`: fits of problems that others chose, each judged against a reference posterior.

`problems.py` has the curves and their priors, `data/` the data, and `references.json` the right answers, each with the
method that gave it. `table.py` runs the fits and counts their outcomes.

The data of the first fourteen problems are NIST's Statistical Reference Datasets for nonlinear regression. The next
five are from posteriordb (stan-dev/posteriordb), as are their references. The shapes are simulated.
"""
