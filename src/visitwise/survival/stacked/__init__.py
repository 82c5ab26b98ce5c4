"""`StackedLandmarkPredictor`: features at landmarks, and any learner."""
