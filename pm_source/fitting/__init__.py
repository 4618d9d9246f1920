"""One engine for each kind of model. An engine joins a prior to the inference that suits it."""
