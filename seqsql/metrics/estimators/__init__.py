from seqsql.metrics.estimators.cuped import Cuped
from seqsql.metrics.estimators.mean import Estimator
from seqsql.metrics.estimators.ratio import Ratio

ESTIMATORS: dict[str, Estimator] = {each.name: each for each in (Estimator(), Ratio(), Cuped())}
