"""`LandmarkSurvivalPredictor`: a Cox model of the markers' forecasts."""
