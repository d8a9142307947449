from .paper import SubsetDescent as VarianceReduced
