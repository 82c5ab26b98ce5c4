"""`AutoLandmarkPredictor`: the columns' roles, features at landmarks, and an ensemble of learners."""
