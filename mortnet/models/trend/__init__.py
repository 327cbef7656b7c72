"""The local trend model, which a Kalman filter estimates."""
