"""What the commands find out about a model, a run or an estimator."""
