"""The fitter's faster route to the score and Hessian. A test holds it equal to plain autodiff.

A reader who wants only the statistics may skip this folder.
"""
