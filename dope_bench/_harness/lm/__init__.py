"""`--model dope`: loading a model, and serving requests with the engine."""
